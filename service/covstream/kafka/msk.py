"""Amazon MSK's IAM login: an OAUTHBEARER token from AWS's own signer. It needs the `msk` extra."""

from functools import cache
from typing import Any

from covstream.errors import CovstreamError
from covstream.settings import PREFIX

_SETTING = f"{PREFIX}MSK_IAM_REGION"


@cache
def iam_login(region: str) -> dict[str, Any]:
    """Client properties that log in as the process's AWS identity. Raises CovstreamError."""
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ImportError:
        raise CovstreamError(f"{_SETTING} needs covstream's `msk` extra") from None

    def token(_: str) -> tuple[str, float]:
        signed, expiry_ms = MSKAuthTokenProvider.generate_auth_token(region)
        return signed, expiry_ms / 1000

    try:
        token("")  # inside a client, a failure would show only as a time-out
    except Exception as error:  # the signer lets botocore's errors through, and its own slips
        raise CovstreamError(
            f"{_SETTING} is set, but no token can be signed ({error}); give this process AWS "
            "credentials, as by a role for its service account"
        ) from None
    return {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER", "oauth_cb": token}
