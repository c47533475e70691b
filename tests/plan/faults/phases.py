"""The stages of a day at which a fault can strike."""

ROUND_PHASES = ("trading", "trimming", "payment", "disclosure")
PHASES = ("joining", "inviting", *ROUND_PHASES, "signing", "announcing")
_BY_TYPE = {"hello": "joining", "waiting": "joining", "invite": "inviting", "ready": "inviting"}
_BY_TYPE |= {"offer": "signing", "consent": "signing", "pledged": "inviting", "released": "inviting"}


def round_phase(message):
    """The rounds that seal a line stand where its disclosure would."""
    phase = getattr(message, "phase", None)
    return "disclosure" if phase in ("closing", "rounding", "tallying", "sealing") else phase


def phase_of(message):
    return round_phase(message) or _BY_TYPE.get(message.type, "announcing")
