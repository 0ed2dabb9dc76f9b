"""How the controller reaches the plant."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from surgeline_core.schema.addresses import Address, Endpoint, host_and_port, is_loopback
from surgeline_core.schema.section import Delay, Duration, Level, Number, Section, SettingError

DataType = Literal[
    "Double", "Float", "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64", "Boolean"
]


class TagMapping(Section):
    """One entry of `[io.tags]`: the PLC's node for a tag, and how its value is scaled.

    Attributes:
        node: The node on the PLC's OPC UA server.
        unit: The unit of the node's value.
        raw: Two values of the node, such as the counts at 4 mA and at 20 mA. Not together with `unit`.
        range: The SI values that the two `raw` values stand for.
        type: The node's data type.
    """

    node: Annotated[str, AfterValidator(str.strip)]
    unit: str | None = None
    raw: tuple[Number, Number] | None = None
    range: tuple[Level, Level] | None = None
    type: DataType | None = None

    @model_validator(mode="after")
    def _check_scaling(self) -> Self:
        if (self.raw is None) != (self.range is None):
            raise SettingError(("raw" if self.raw else "range",), "raw and range go together")
        if self.raw and self.unit is not None:
            raise SettingError(("unit",), "give either unit, or raw with range")
        for name, pair in (("raw", self.raw), ("range", self.range)):
            if pair and pair[0] == pair[1]:
                raise SettingError((name,), "the two ends must differ")
        return self


def _checked_thumbprint(text: str) -> str:
    digits = re.sub(r"[\s:]", "", text).lower()
    if not re.fullmatch(r"[0-9a-f]{40}", digits):
        raise ValueError("should be the 40 digits of a certificate's thumbprint, as `surgeline certs list` shows them")
    return digits


class FieldSecurity(Section):
    """`[io.security]`: how the controller secures its connection to the PLC, and how it logs in.

    The config is copied into every recording, so it holds no secret. It names the file or the environment variable
    that holds one.

    Attributes:
        server_name: The host name to expect in a certificate that an authority has issued, in place of the endpoint's.
        accept_expired: The thumbprint of one pinned certificate that is accepted although it is out of date.
    """

    mode: Literal["None", "Sign", "SignAndEncrypt"] = "None"
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"
    certificate: Path | None = None
    private_key: Path | None = None
    trust_list: Path | None = None
    server_name: str | None = None
    accept_expired: Annotated[str, AfterValidator(_checked_thumbprint)] | None = None
    user: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    user_certificate: Path | None = None
    user_private_key: Path | None = None

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        for first, second in (("certificate", "private_key"), ("user_certificate", "user_private_key")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise SettingError((first if getattr(self, first) else second,), f"{first} and {second} go together")
        if self.user and (self.password_env is None) == (self.password_file is None):
            raise SettingError(("user",), "a user needs one of password_env and password_file")
        if self.user and self.user_certificate:
            raise SettingError(("user",), "give either user or user_certificate")
        return self


class PubSub(Section):
    """`[io.pubsub]`: the link over UDP. See docs/pubsub.md.

    Attributes:
        plant: The address that the plant binds.
        controller: The address that the controller binds.
        plant_id: The plant's PublisherId.
        controller_id: The controller's PublisherId.
        lock_to_samples: Whether each sample starts a scan. If not, the scan keeps its own clock.
        allow_unsecured: Must be true for any address that is not loopback, because PubSub has no security.
        outputs: Whether the commands also carry the run and fault outputs. By default, if there are inputs.
    """

    plant: Address = "127.0.0.1:4850"
    controller: Address = "127.0.0.1:4851"
    plant_id: Annotated[int, Field(ge=1, le=65535)] = 1
    controller_id: Annotated[int, Field(ge=1, le=65535)] = 2
    lock_to_samples: bool = True
    allow_unsecured: bool = False
    outputs: bool | None = None


class FieldIo(Section):
    """`[io]`: the link to the plant. Times are in s. See docs/rig.md.

    Attributes:
        endpoint: The plant's OPC UA server.
        cycle: How often the PLC exchanges its inputs and outputs.
        timeout: The wait for each answer.
        max_command_age: Commands are not sent once this long has passed since the sensors were asked for.
        stale_after: Readings are stale once the plant's heartbeat has not changed for this long. Without that
            heartbeat, they are stale once no sensor's value or timestamp has changed for this long.
        watch_timestamps: Set it to false for a server on which all of those can rest for that long.
        session_timeout: The session timeout that the server is asked for.
        channel_lifetime: The lifetime of the secure channel that the server is asked for.
        tags: A `TagMapping` table for each tag that is wired. None for a plant that has the emulator's nodes.
    """

    transport: Literal["client-server", "pubsub"] = "client-server"
    endpoint: Endpoint = "opc.tcp://127.0.0.1:4840"
    cycle: Annotated[Delay, Field(le=10)] = 0.0
    timeout: Duration = 0.05
    max_command_age: Duration = 0.02
    stale_after: Duration = 0.5
    watch_timestamps: bool = True
    session_timeout: Duration = 2.0
    channel_lifetime: Duration = 3600.0
    security: FieldSecurity = Field(default_factory=FieldSecurity)
    pubsub: PubSub = Field(default_factory=PubSub)
    tags: dict[str, Any] | None = None

    @model_validator(mode="after")
    def _check_pubsub(self) -> Self:
        if self.transport != "pubsub":
            return self
        if self.tags is not None:
            raise SettingError(("tags",), "PubSub has a fixed layout; these go with the transport client-server")
        for end in ("plant", "controller"):
            if not self.pubsub.allow_unsecured and not is_loopback(host_and_port(getattr(self.pubsub, end))[0]):
                problem = "PubSub has no security, so it stays on loopback unless io.pubsub.allow_unsecured is true"
                raise SettingError(("pubsub", end), problem)
        if self.security.mode != "None" and not self.pubsub.allow_unsecured:
            raise SettingError(("security", "mode"), "does not protect PubSub; say so with io.pubsub.allow_unsecured")
        return self
