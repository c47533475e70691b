"""The stages of a day at which a fault can strike."""

ROUND_PHASES = ("trading", "trimming", "payment", "disclosure")
PHASES = ("joining", "inviting", *ROUND_PHASES, "signing", "announcing")
_BY_TYPE = {"hello": "joining", "waiting": "joining", "invite": "inviting", "ready": "inviting"}
_BY_TYPE |= {"offer": "signing", "consent": "signing", "pledged": "inviting", "released": "inviting"}


def phase_of(message):
    return getattr(message, "phase", None) or _BY_TYPE.get(message.type, "announcing")
