"""MSK's IAM login, with made-up credentials. Nothing here leaves loopback."""

import base64
import json
import os
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.kafka.msk import iam_login
from covstream.kafka.tail import Tail
from covstream.local.broker import free_port
from covstream.local.cluster import LIGHT_JVM
from covstream.records.messages import Outgoing
from covstream.settings import load_settings
from tests.support.broker import new_broker
from tests.support.waiting import wait_for


@pytest.fixture(autouse=True)
def _no_real_identity(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.startswith("AWS_"):
            monkeypatch.delenv(name)
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG":
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    iam_login.cache_clear()


def test_the_token_is_a_signed_request_to_connect(monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUP")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up")
    config = clients.consumer(load_settings(msk_iam_region="eu-west-1"), kind=dict)
    assert (config["security.protocol"], config["sasl.mechanism"]) == ("SASL_SSL", "OAUTHBEARER")
    token, expiry = config["oauth_cb"]("")
    query = parse_qs(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    assert query["X-Amz-Credential"][0].startswith("MADEUP/")
    assert "/eu-west-1/kafka-cluster/" in query["X-Amz-Credential"][0]
    assert 0 < expiry - time.time() <= 900


def test_missing_credentials_are_named():
    with pytest.raises(CovstreamError, match=r"MSK_IAM_REGION is set.*AWS credentials"):
        clients.producer(load_settings(msk_iam_region="eu-west-1"))


@pytest.mark.slow
def test_every_kind_of_client_logs_in_and_renews_its_token(monkeypatch):
    """Apache Kafka cannot check AWS's signature, so the signer gives a token that it can."""
    signed = []

    def unsecured_token(region):
        signed.append(now := time.time())
        parts = {"alg": "none"}, {"sub": "role", "iat": now, "exp": now + 4}
        encoded = (base64.urlsafe_b64encode(json.dumps(p).encode()).rstrip(b"=") for p in parts)
        return b".".join(encoded).decode() + ".", 1000 * (now + 4)

    signer = "aws_msk_iam_sasl_signer.MSKAuthTokenProvider.generate_auth_token"
    monkeypatch.setattr(signer, unsecured_token)
    broker, address = new_broker(jvm_options=LIGHT_JVM), f"127.0.0.1:{free_port()}"
    broker.properties = {
        "listeners": f"PLAINTEXT://{broker.address},SASL_PLAINTEXT://{address},"
        f"CONTROLLER://127.0.0.1:{broker.controller_port}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT,"
        "CONTROLLER:PLAINTEXT",
        "sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.sasl_plaintext.oauthbearer.sasl.jaas.config": (
            "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";'
        ),
    }
    plain = {"security.protocol": "SASL_PLAINTEXT"}
    settings = load_settings(bootstrap_servers=address, msk_iam_region="eu-west-1", kafka=plain)
    with broker, Tail(settings, "t") as tail:
        producer = clients.producer(settings, {"allow.auto.create.topics": True})
        clients.produce(producer, Outgoing("t", None, b"value"))
        assert producer.flush(60) == 0
        assert [record.value() for record in tail.until_now()] == [b"value"]
        before = len(signed)
        wait_for(lambda: len(signed) >= before + 3, "idle clients to renew their tokens", 30)
        assert not list(tail.until_now())
