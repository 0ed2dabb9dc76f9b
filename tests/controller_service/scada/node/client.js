// A SCADA client's day, in node-opcua. Prints what happened as JSON; test_node_opcua.py judges it.
const { once } = require("node:events");
const ua = require("node-opcua");

const [url, folder, password, nodeset] = process.argv.slice(2);
const SETPOINT = "ns=2;s=Setpoints.discharge_pressure";
const FIELDS = ["EventId", "EventType", "ConditionName", "Severity", "ActiveState.Id", "AckedState.Id"];
const VALUE = ua.AttributeIds.Value;

async function connect(identity) {
  const manager = new ua.OPCUACertificateManager({
    rootFolder: `${folder}/node-pki`,
    automaticallyAcceptUnknownCertificate: true,
  });
  const client = ua.OPCUAClient.create({
    applicationUri: "urn:test:client",
    securityMode: ua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: ua.SecurityPolicy.Basic256Sha256,
    certificateFile: `${folder}/${identity}/certificate.pem`,
    privateKeyFile: `${folder}/${identity}/key.pem`,
    clientCertificateManager: manager,
    connectionStrategy: { maxRetry: 0 },
    defaultTransactionTimeout: 60000,
  });
  await client.connect(url);
  return client;
}

const logIn = (client, userName, secret = password) =>
  client.createSession({ type: ua.UserTokenType.UserName, userName, password: secret });

const outcome = (attempt) => attempt.then(() => "accepted", (error) => error.message);

async function writeSetpoint(session, value) {
  const variant = { dataType: ua.DataType.Double, value };
  return (await session.write({ nodeId: SETPOINT, attributeId: VALUE, value: { value: variant } })).name;
}

async function variablesUnder(session, nodeId) {
  const found = [];
  for (const reference of (await ua.browseAll(session, nodeId)).references) {
    if (reference.nodeId.namespace !== 2 || reference.nodeId.value === "Conditions") continue;
    if (reference.nodeClass === ua.NodeClass.Variable) found.push(reference.nodeId.value);
    if (reference.nodeClass === ua.NodeClass.Object) found.push(...(await variablesUnder(session, reference.nodeId)));
  }
  return [...new Set(found)];
}

async function changeSetpoint(session, subscription) {
  const item = await subscription.monitor({ nodeId: SETPOINT, attributeId: VALUE }, { samplingInterval: 50 }, 2);
  const [before] = await once(item, "changed");
  const [[after], status] = await Promise.all([once(item, "changed"), writeSetpoint(session, 2.1)]);
  return { before: before.value.value, status, after: after.value.value };
}

async function acknowledgeAlarm(session, subscription, name) {
  const filter = ua.constructEventFilter([...FIELDS, "ConditionId"], ua.ofType("AlarmConditionType"));
  const target = { nodeId: "i=2253", attributeId: ua.AttributeIds.EventNotifier };
  const item = await subscription.monitor(target, { filter, queueSize: 100 }, 2);
  const next = (acknowledged) =>
    new Promise((resolve) =>
      item.on("changed", (fields) => {
        const values = fields.map((field) => field.value);
        if (values[2] === name && values[5] === acknowledged) resolve(values);
      }),
    );
  const [raised] = await Promise.all([next(false), ua.callConditionRefresh(session, subscription.subscriptionId)]);
  const [after, status] = await Promise.all([next(true), session.acknowledgeCondition(raised[6], raised[0], "seen")]);
  return { severity: raised[3], active: raised[4], status: status.name, acknowledged: after[5] };
}

async function readHistory(session) {
  const values = [];
  const historyReadDetails = new ua.ReadRawModifiedDetails({
    startTime: new Date(Date.now() - 3600e3),
    endTime: new Date(Date.now() + 3600e3),
    numValuesPerNode: 25,
    isReadModified: false,
  });
  let continuationPoint = null;
  do {
    const nodesToRead = [{ nodeId: SETPOINT, continuationPoint }];
    const request = new ua.HistoryReadRequest({ historyReadDetails, nodesToRead, timestampsToReturn: 2 });
    const [result] = (await session.historyRead(request)).results;
    values.push(...result.historyData.dataValues.map((one) => one.value.value));
    ({ continuationPoint } = result);
  } while (continuationPoint?.length);
  return values;
}

async function importNodeset() {
  const space = ua.AddressSpace.create();
  await ua.generateAddressSpace(space, [ua.nodesets.standard, nodeset]);
  const tag = space.findNode(SETPOINT.replace("ns=2", `ns=${space.getNamespaceIndex("urn:surgeline:controller")}`));
  const { low, high } = tag.getPropertyByName("EURange").readValue().value.value;
  return { low, high, unit: tag.getPropertyByName("EngineeringUnits").readValue().value.value.displayName.text };
}

async function main() {
  const client = await connect("friend");
  const session = await logIn(client, "operator");
  session.requestedMaxReferencesPerNode = 5;
  const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
  const report = {
    security: ua.MessageSecurityMode[client.securityMode],
    variables: await variablesUnder(session, "i=85"),
    item: await ua.readUAAnalogItem(session, SETPOINT),
    setpoint: await changeSetpoint(session, subscription),
    alarm: await acknowledgeAlarm(session, subscription, "suction_pressure_bad"),
    history: await readHistory(session),
    viewer: await writeSetpoint(await logIn(client, "viewer"), 2.3),
    anonymous: await writeSetpoint(await client.createSession(), 2.3),
    wrongPassword: await outcome(logIn(client, "operator", "not the password")),
    admin: await outcome(logIn(client, "admin", "anything")),
    stranger: await outcome(connect("stranger").then((other) => logIn(other, "operator"))),
    nodeset: await importNodeset(),
  };
  await client.disconnect();
  process.stdout.write(`\nREPORT ${JSON.stringify(report)}\n`, () => process.exit(0));
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
