import { writeFileSync } from "node:fs";
import http2 from "node:http2";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { defineService } from "../../src/kit/index.js";
import { startStack as startUp } from "../../src/local/up.js";
import { createAuthority } from "../support/certificates.js";
import { ask, ask2, eventsOf } from "../support/http.js";
import { captureLogs, type Stack, startApp, startStack } from "../support/services.js";
import { eventually } from "../support/wait.js";
import { lab, labApi } from "./backends/lab.js";

const [ca, otherCa] = [await createAuthority(), await createAuthority()];
const [server, client, stranger] = [await ca.issue(), await ca.issue(), await otherCa.issue()];
const serverFiles = { TLS_CERT_FILE: server.certFile, TLS_KEY_FILE: server.keyFile };
const clientFiles = { BACKEND_CERT_FILE: client.certFile, BACKEND_KEY_FILE: client.keyFile };

let stack: Stack;
let service: Awaited<ReturnType<typeof startApp>>;
beforeAll(async () => {
  stack = await startStack();
  const mutual = { ...serverFiles, TLS_CLIENT_CA_FILE: ca.certFile };
  service = await startApp("user", { DATABASE_URL: stack.database.url, ...mutual });
});
afterAll(async () => {
  await service.stop();
  await stack.stop();
  for (const authority of [ca, otherCa]) authority.remove();
});

async function gatewayWith(env: Record<string, string>) {
  const backend = { USER_SERVICE_URL: service.url, BACKEND_CA_FILE: ca.certFile };
  const gateway = await startApp("gateway", { ...stack.gatewayEnv, ...backend, ...env });
  onTestFinished(gateway.stop);
  return gateway;
}
const list = (url: string) => ask(url, "/api/v1/users", { headers: stack.auth });

test("REST, RPC and a stream cross TLS to the gateway and mutual TLS to the service", async () => {
  const gateway = await gatewayWith({ ...serverFiles, ...clientFiles });
  const session = http2.connect(gateway.url, { ca: ca.cert });
  onTestFinished(() => session.destroy());
  const feed = session.request({ ":path": "/api/v1/users/events", ...stack.auth });
  const events = eventsOf(new Response(ReadableStream.from(feed)));
  await events.next();

  // Padded, so that the body spans many TLS records.
  const body = `{"username":"ann",${" ".repeat(500_000)}"email":"ann@x"}`;
  const { json: user } = await ask2(session, "/api/v1/users", { headers: stack.auth, body });
  const relayed = await ask2(session, "/rpc/user.v1.UserService/GetUser", {
    headers: { "content-type": "application/json" },
    body: { id: user.id },
  });
  expect(relayed.json.user.username).toBe("ann");
  for await (const { data } of events) if (data.user_id === user.id) return;
  expect.unreachable("the stream ended");
});

test.each([
  ["has no certificate", {}],
  ["does not trust the service's CA", { ...clientFiles, BACKEND_CA_FILE: otherCa.certFile }],
])("a gateway that %s answers 503", async (_name, env) => {
  expect((await list((await gatewayWith(env)).url)).status).toBe(503);
});

test("an intermediate CA is enough in both CA files, and lets in no sibling", async () => {
  const [own, sibling] = [await createAuthority(ca), await createAuthority(ca)];
  onTestFinished(() => void [own.remove(), sibling.remove()]);
  const [member, nephew] = [await own.issue(), await sibling.issue()];
  const inner = await startApp("user", {
    DATABASE_URL: stack.database.url,
    TLS_CERT_FILE: member.certFile,
    TLS_KEY_FILE: member.keyFile,
    TLS_CLIENT_CA_FILE: own.certFile,
  });
  onTestFinished(inner.stop);
  async function statusWith({ certFile, keyFile }, trusted = own) {
    const gateway = await gatewayWith({
      USER_SERVICE_URL: inner.url,
      BACKEND_CA_FILE: trusted.certFile,
      BACKEND_CERT_FILE: certFile,
      BACKEND_KEY_FILE: keyFile,
    });
    return (await list(gateway.url)).status;
  }
  expect(await statusWith(member)).toBe(200);
  expect(await statusWith(nephew)).toBe(503);
  expect(await statusWith(client)).toBe(503);
  expect(await statusWith(member, sibling)).toBe(503);
});

test("up does not start if its gateway has no certificate to show its services", async () => {
  const definition = defineService({ name: "lab", service: lab, create: () => labApi });
  const plan = { services: [{ definition, port: 0 }], known: [], gatewayPort: 0 };
  const env = { ...serverFiles, TLS_CLIENT_CA_FILE: ca.certFile, DATABASE_URL: stack.database.url };
  await expect(startUp(plan, { env, logger: captureLogs().logger })).rejects.toThrow(
    /^with TLS_CLIENT_CA_FILE, up needs BACKEND_CERT_FILE/,
  );
});

test("a gateway with another CA's certificate gets in once its files are renewed", async () => {
  const [certFile, keyFile] = [ca.save(stranger.cert), ca.save(stranger.key)];
  const { url } = await gatewayWith({ BACKEND_CERT_FILE: certFile, BACKEND_KEY_FILE: keyFile });
  expect((await list(url)).status).toBe(503);
  writeFileSync(certFile, client.cert);
  writeFileSync(keyFile, client.key);
  await eventually(async () => (await list(url)).status === 200);
});
