asyncapi: 3.0.0
info:
  title: covstream
  version: "1"
  description: >-
    The public topics of one application, from the worker's side, under their default names.
    The worker writes in transactions, so read with isolation.level=read_committed.
defaultContentType: application/json

servers:
  local:
    host: localhost:9092
    protocol: kafka

channels:
  observations:
    address: "{applicationId}.observations"
    description: Any partitioning will do. A null value is counted and ignored.
    parameters:
      applicationId: {$ref: "#/components/parameters/applicationId"}
    messages:
      rows:
        headers:
          type: object
          properties:
            content-type: {const: application/json}
            covstream-event-time: {$ref: "#/components/schemas/eventTime"}
        payload: {$ref: ./observations.schema.json}
        bindings: {$ref: "#/components/messageBindings/keyedByStream"}
        examples:
          - payload: {temp: 39.0, dewp: 26.1}
          - payload: [39.9, 27.0]
          - payload: [{temp: 41.0, dewp: 28.0}, {temp: 42.1, dewp: null}]
      packedRows:
        description: n x p little-endian float64, row after row. NaN is missing.
        contentType: application/vnd.covstream.f64
        headers:
          type: object
          description: The content type may be left out with COVSTREAM_INPUT_FORMAT=f64.
          properties:
            content-type: {const: application/vnd.covstream.f64}
            covstream-event-time: {$ref: "#/components/schemas/eventTime"}
        payload: {type: string, format: binary}
        bindings: {$ref: "#/components/messageBindings/keyedByStream"}
      summary:
        contentType: application/vnd.covstream.summary+json
        headers:
          type: object
          required: [content-type]
          properties:
            content-type: {const: application/vnd.covstream.summary+json}
            covstream-event-time: {$ref: "#/components/schemas/eventTime"}
        payload: {$ref: ./summary.schema.json}
        bindings: {$ref: "#/components/messageBindings/keyedByStream"}
        examples:
          - headers: {content-type: application/vnd.covstream.summary+json}
            payload: {n: 3, mean: [40.0, 27.0], comoment: [[2.0, 1.0], [1.0, 2.0]]}
          - headers: {content-type: application/vnd.covstream.summary+json}
            payload: {n: 2, sum: [3.0, 7.0], gram: [[5.0, 11.0], [11.0, 25.0]]}

  snapshots:
    address: "{applicationId}.snapshots"
    parameters:
      applicationId: {$ref: "#/components/parameters/applicationId"}
    bindings:
      kafka:
        topicConfiguration: {cleanup.policy: [compact]}
    messages:
      snapshot:
        payload: {$ref: ./snapshot.schema.json}
        bindings: {$ref: "#/components/messageBindings/keyedByStream"}
      removal:
        description: A tombstone. The stream was reset, or has expired.
        payload: {type: "null"}
        bindings: {$ref: "#/components/messageBindings/keyedByStream"}

  matrices:
    address: "{applicationId}.matrices"
    description: >-
      The matrices of snapshots with more than 256 features, written in the snapshot's transaction.
      A snapshot's parts have its key followed by #0, #1 and so on, and its checksum as a header.
      They are consecutive in one partition. Either topic may reach a reader first, and compaction
      leaves only the newest snapshot's parts. Joined, they hold p (p + 1) / 2 numbers for each of
      the snapshot's `matrices.fields`, in order: the lower triangle, column by column, with NaN
      for null.
    parameters:
      applicationId: {$ref: "#/components/parameters/applicationId"}
    bindings:
      kafka:
        topicConfiguration: {cleanup.policy: [compact]}
    messages:
      part:
        contentType: application/octet-stream
        headers:
          type: object
          required: [part, checksum]
          properties:
            part:
              description: Its number from 0, and how many parts the snapshot has.
              type: string
              pattern: "^[0-9]+/[0-9]+$"
            checksum:
              description: That of the snapshot which the part belongs to.
              type: string
              pattern: "^[0-9a-f]{8}$"
        payload: {type: string, format: binary}
        bindings: {$ref: "#/components/messageBindings/keyedByPart"}
      removal:
        description: A tombstone. The stream no longer has a part of this number.
        payload: {type: "null"}
        bindings: {$ref: "#/components/messageBindings/keyedByPart"}

  anomalies:
    address: "{applicationId}.anomalies"
    description: Only with COVSTREAM_ANOMALY_RATE. It is not compacted.
    parameters:
      applicationId: {$ref: "#/components/parameters/applicationId"}
    messages:
      event:
        payload: {$ref: ./event.schema.json}
        bindings: {$ref: "#/components/messageBindings/keyedByStream"}

  deadLetters:
    address: "{applicationId}.dead-letters"
    parameters:
      applicationId: {$ref: "#/components/parameters/applicationId"}
    messages:
      deadLetter:
        description: >-
          The refused record's key, value and headers, followed by these headers. A record too
          large for that is MessagePack [key, value, headers], cut into consecutive parts.
        contentType: application/octet-stream
        headers:
          type: object
          required: [reason, detail, topic, partition, offset, timestamp]
          properties:
            reason:
              enum:
                - unparseable
                - wrong_length
                - no_features
                - no_stream_id
                - not_a_number
                - out_of_range
                - bad_time
                - future_time
                - late
                - bad_summary
                - framed
                - too_large
                - too_deep
                - too_many_streams
            detail: {type: string}
            topic: {type: string}
            partition: {type: string, pattern: "^[0-9]+$"}
            offset: {type: string, pattern: "^[0-9]+$"}
            timestamp: {type: string, pattern: "^-?[0-9]+$"}
            part: {type: string, pattern: "^[0-9]+/[0-9]+$"}
        payload: {type: string, format: binary}
      receipt:
        description: >-
          Written by `covstream dead-letters --resend`: the offsets, in the receipt's own
          partition, of the dead letters that were sent back to the input.
        headers:
          type: object
          required: [resent]
          properties:
            resent: {const: "1"}
        payload: {type: array, items: {type: integer}}

operations:
  accumulate:
    action: receive
    channel: {$ref: "#/channels/observations"}
  publish:
    action: send
    channel: {$ref: "#/channels/snapshots"}
  publishMatrices:
    action: send
    channel: {$ref: "#/channels/matrices"}
  report:
    action: send
    channel: {$ref: "#/channels/anomalies"}
  refuse:
    action: send
    channel: {$ref: "#/channels/deadLetters"}

components:
  parameters:
    applicationId:
      description: COVSTREAM_APPLICATION_ID
      default: covstream
  schemas:
    eventTime:
      description: Epoch ms, in place of the record's timestamp.
      type: string
      pattern: "^-?[0-9]+$"
  messageBindings:
    keyedByStream:
      kafka:
        key: {type: string, description: The stream ID; any bytes.}
    keyedByPart:
      kafka:
        key: {type: string, description: "The stream ID, then # and the part's number."}
