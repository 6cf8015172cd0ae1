"""Apache Kafka with TLS, SCRAM and only the ACLs that docs/reference/operations.md lists."""

import re
import secrets
import subprocess

from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
)

from covstream.local.broker import free_port
from tests.support.broker import new_broker
from tests.support.needs import ROOT, tool

_ROW = re.compile(r"^\| (\w+) \| (topic|group|transactional id) \| (.+?) \| (.+?) \|", re.M)


def documented_acls(application):
    """The table's rows as bindings, for one user named after each role."""
    for role, kind, names, operations in _ROW.findall(
        (ROOT / "docs/reference/operations.md").read_text()
    ):
        for name in re.findall("`(.+?)`", names.replace("<id>", application)):
            pattern = ResourcePatternType["PREFIXED" if name.endswith("*") else "LITERAL"]
            for operation in operations.replace("Configs", "_Configs").upper().split(", "):
                resource = kind.replace(" ", "_"), name.rstrip("*"), pattern
                allowed = AclOperation[operation], AclPermissionType.ALLOW
                yield AclBinding(*resource, f"User:{role}", "*", *allowed)


def certificate(path):
    """Write a self-signed certificate for loopback, and return its private key."""
    command = [tool("openssl", "install OpenSSL"), "req", "-x509", "-newkey", "rsa:2048", "-nodes"]
    command += ["-subj", "/CN=kafka", "-addext", "subjectAltName=IP:127.0.0.1"]
    command += ["-keyout", "/dev/stdout", "-out", path]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


class SecuredCluster:
    """`address` is the secured listener. The broker's own is the administrator's way in."""

    def __init__(self, folder):
        self.ca = folder / "ca.crt"
        key = certificate(self.ca)
        self.password = secrets.token_hex(12)
        self.address = f"127.0.0.1:{free_port()}"
        users = {acl.principal.removeprefix("User:") for acl in documented_acls("any")}
        logins = [f"--add-scram=SCRAM-SHA-512=[name={u},password={self.password}]" for u in users]
        self.broker = broker = new_broker(format_args=logins)
        controller = f"127.0.0.1:{broker.controller_port}"
        broker.properties = {
            "listeners": f"PLAINTEXT://{broker.address},SASL_SSL://{self.address},"
            f"CONTROLLER://{controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,"
            "CONTROLLER:PLAINTEXT",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.key": key,
            "ssl.keystore.certificate.chain": self.ca.read_text(),
            "sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        }

    def grant(self, acls):
        admin = AdminClient({"bootstrap.servers": self.broker.address})
        for created in admin.create_acls(list(acls)).values():
            created.result()

    def variables(self, role, application):
        return {
            "COVSTREAM_BOOTSTRAP_SERVERS": self.address,
            "COVSTREAM_APPLICATION_ID": application,
            "COVSTREAM_KAFKA_SECURITY_PROTOCOL": "SASL_SSL",
            "COVSTREAM_KAFKA_SSL_CA_LOCATION": str(self.ca),
            "COVSTREAM_KAFKA_SASL_MECHANISM": "SCRAM-SHA-512",
            "COVSTREAM_KAFKA_SASL_USERNAME": role,
            "COVSTREAM_KAFKA_SASL_PASSWORD": self.password,
        }
