"""How the controller reaches the plant. Times are held in s."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from surgeline_core.schema.addresses import Address, checked_endpoint, host_and_port, is_loopback
from surgeline_core.schema.registers import Device
from surgeline_core.schema.section import Delay, Duration, Section, SettingError
from surgeline_core.schema.tag_mapping import WordOrder


def _default_endpoint(settings: dict[str, Any]) -> str:
    """Where the emulator is, for the transport in these settings."""
    return "modbus://127.0.0.1:5020/1" if settings.get("transport") == "modbus" else "opc.tcp://127.0.0.1:4840"


def _is_modbus(endpoint: object) -> bool:
    return isinstance(endpoint, str) and endpoint.strip().startswith("modbus://")


def _checked_plant_endpoint(text: str) -> str:
    return str(Device.parse(text.strip())) if _is_modbus(text) else checked_endpoint(text)


def _checked_thumbprint(text: str) -> str:
    digits = re.sub(r"[\s:]", "", text).lower()
    if not re.fullmatch(r"[0-9a-f]{40}", digits):
        raise ValueError("should be the 40 digits of a certificate's thumbprint, as `surgeline certs list` shows them")
    return digits


class FieldSecurity(Section):
    """`[io.security]`: how the controller secures its connection to the PLC, and how it logs in.

    The config is copied into every recording, so it holds no secret. It names the file or the environment variable that
    holds one.

    Attributes:
        mode: Whether messages are signed, and encrypted.
        policy: The OPC UA security policy.
        certificate: The controller's own certificate. By default, a self-signed one in `pki/client/` under
            `--state-dir`. Every path is relative to the config file.
        private_key: That certificate's key.
        trust_list: A folder or one file of trusted certificates. By default, `pki/trusted/` under `--state-dir`.
        server_name: The host name to expect in a certificate from an authority, if the PLC is reached through NAT or
            under another name.
        accept_expired: The thumbprint of one trusted certificate that is accepted, with a warning, although it is out
            of date.
        user: The name for a login. It needs one of the next two keys.
        password_env: The environment variable that holds the password.
        password_file: The file that holds the password.
        user_certificate: A certificate to log in with, in place of `user`.
        user_private_key: That certificate's key.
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
    """`[io.pubsub]`: the link over UDP.

    Attributes:
        plant: The address that the plant binds.
        controller: The address that the controller binds.
        plant_id: The plant's PublisherId.
        controller_id: The controller's PublisherId.
        lock_to_samples: Whether each sample starts a scan. If not, the scan keeps its own clock and takes the newest
            sample, which adds up to a period of latency.
        allow_unsecured: Must be true for any address that is not loopback, because PubSub has no security.
        outputs: Whether the commands also carry `Outputs.run` and `Outputs.fault`. By default, if there are inputs.
    """

    plant: Address = "127.0.0.1:4850"
    controller: Address = "127.0.0.1:4851"
    plant_id: Annotated[int, Field(ge=1, le=65535)] = 1
    controller_id: Annotated[int, Field(ge=1, le=65535)] = 2
    lock_to_samples: bool = True
    allow_unsecured: bool = False
    outputs: bool | None = None


class FieldIo(Section):
    """`[io]`: the link to the plant.

    Attributes:
        transport: The protocol. An endpoint that begins with `modbus://` selects `modbus`.
        endpoint: The plant's address: `opc.tcp://HOST:PORT`, or `modbus://HOST:PORT/UNIT`. For Modbus, the port is 502
            and the unit id is 1 unless given.
        word_order: For Modbus: `big` if the most significant word of a value comes first.
        write_timestamps: For an OPC UA server that takes a write only with a source timestamp.
        cycle: How often the PLC really exchanges its inputs and outputs. The filter uses a repeated reading only once.
        timeout: The wait for each answer. One that comes later is dropped.
        max_command_age: Commands are not sent once this long has passed since the sensors were asked for. The period
            takes its place if that is longer.
        stale_after: Readings are stale once `Plant.heartbeat` has not changed for this long. Without that tag, they are
            stale once no sensor's value or timestamp has changed for this long.
        watch_timestamps: Set it to false for a server on which all of those can rest for that long.
        session_timeout: What the server is asked for, so that it soon frees the session of a dead controller.
        channel_lifetime: The lifetime of the secure channel that the server is asked for.
        security: Encryption and the login.
        pubsub: The settings of the transport `pubsub`.
        tags: A table for each tag that is wired. Without any, the plant must have the emulator's nodes.
    """

    transport: Literal["client-server", "pubsub", "modbus"] = "client-server"
    endpoint: Annotated[str, AfterValidator(_checked_plant_endpoint)] = Field(default_factory=_default_endpoint)
    word_order: WordOrder = "big"
    write_timestamps: bool = False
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

    @property
    def names_a_rig(self) -> bool:
        """Whether the user has pointed the controller at a plant of their own."""
        return bool({"endpoint", "tags"} & self.model_fields_set)

    @model_validator(mode="before")
    @classmethod
    def _transport_from_endpoint(cls, table: Any) -> Any:
        if isinstance(table, dict) and _is_modbus(table.get("endpoint")):
            if str(table.get("transport")).lower() == "pubsub":
                raise SettingError(("endpoint",), "a Modbus device does not go with the transport pubsub")
            return table | {"transport": "modbus"}
        return table

    @model_validator(mode="after")
    def _check_modbus(self) -> Self:
        if self.transport != "modbus":
            return self
        if not _is_modbus(self.endpoint):
            raise SettingError(("endpoint",), "the transport modbus needs one such as modbus://192.0.2.10:502/1")
        if self.security.mode != "None" or self.security.user or self.security.user_certificate:
            raise SettingError(("security",), "Modbus has no security; remove this table, and keep the network closed")
        return self

    @model_validator(mode="after")
    def _check_pubsub(self) -> Self:
        if self.transport != "pubsub":
            return self
        if self.tags is not None:
            raise SettingError(("tags",), "PubSub has a fixed layout; these go with the other transports")
        for end in ("plant", "controller"):
            if not self.pubsub.allow_unsecured and not is_loopback(host_and_port(getattr(self.pubsub, end))[0]):
                problem = "PubSub has no security, so it stays on loopback unless io.pubsub.allow_unsecured is true"
                raise SettingError(("pubsub", end), problem)
        if self.security.mode != "None" and not self.pubsub.allow_unsecured:
            raise SettingError(("security", "mode"), "does not protect PubSub; say so with io.pubsub.allow_unsecured")
        return self
