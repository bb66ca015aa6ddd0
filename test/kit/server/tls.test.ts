import { execFile } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import http2 from "node:http2";
import tls from "node:tls";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { createAuthority } from "../../support/certificates.js";
import { ask, ask2, rawSocket } from "../../support/http.js";
import { runCli } from "../../support/process.js";
import { startApp } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

const [ca, otherCa] = [await createAuthority(), await createAuthority()];
const middleCa = await createAuthority(ca);
const [server, client, stranger] = [await ca.issue(), await ca.issue(), await otherCa.issue()];
afterAll(() => {
  for (const authority of [ca, otherCa, middleCa]) authority.remove();
});

const serverFiles = { TLS_CERT_FILE: server.certFile, TLS_KEY_FILE: server.keyFile };
const PROBES = ["/health", "/healthz", "/readyz/"];
const PAGES = ["/", "/docs", "/openapi.json", "/metrics", "/api/v1/calls", "/health/../metrics"];
const RPCS = [
  "/caller.v1.CallerService/ListCalls",
  "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
  "/grpc.health.v1.Health/List",
];
const grpc = { headers: { "content-type": "application/grpc" }, body: new Uint8Array(5) };
const grpcStatusOf = ({ headers, trailers }) => ({ ...headers, ...trailers })["grpc-status"];
const cleartext = (url: string) => url.replace("https:", "http:");

function connect2(url: string, options: tls.ConnectionOptions = {}) {
  const session = http2.connect(url, { ca: ca.cert, ...options }).on("error", () => {});
  onTestFinished(() => session.destroy());
  return session;
}

/** One HTTP/1.1 request on a new TLS connection. */
async function get(url: string, path: string, options: tls.ConnectionOptions = {}) {
  const port = Number(new URL(url).port);
  const socket = tls.connect({ host: "127.0.0.1", port, ca: ca.cert, ...options });
  let session: Buffer | undefined;
  socket.on("session", (ticket) => {
    session = ticket;
  });
  await once(socket, "secureConnect");
  const [resumed, protocol] = [socket.isSessionReused(), socket.alpnProtocol];
  socket.write(`GET ${path} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n`);
  const text = Buffer.concat(await socket.toArray()).toString();
  return { status: Number(text.slice(9, 12)), text, session, resumed, protocol };
}

describe("with a certificate", () => {
  let app: Awaited<ReturnType<typeof startApp>>;
  beforeAll(async () => {
    app = await startApp("caller", serverFiles);
  });
  afterAll(() => app.stop());

  test("a port speaks HTTP/2 and HTTP/1.1 by ALPN, and HTTP/1.1 without it", async () => {
    expect(app.url).toMatch(/^https:/);
    const session = connect2(app.url);
    expect((await ask2(session, "/")).text).toContain(app.url);
    expect(session.alpnProtocol).toBe("h2");
    expect(grpcStatusOf(await ask2(session, RPCS[2], grpc))).toBe("0");
    expect(await get(app.url, "/metrics", { ALPNProtocols: ["http/1.1"] })).toMatchObject({
      status: 200,
      protocol: "http/1.1",
    });
    expect(await get(app.url, "/metrics")).toMatchObject({ status: 200, protocol: false });
  });

  test("only the probes answer in cleartext", async () => {
    const url = cleartext(app.url);
    for (const send of [ask, ask2]) {
      for (const path of PROBES) expect((await send(url, path)).status).toBe(200);
      for (const path of PAGES) expect((await send(url, path)).json.reason).toBe("TLS_REQUIRED");
      expect((await send(url, "/health", { method: "POST" })).status).toBe(403);
    }
    for (const path of RPCS) expect(grpcStatusOf(await ask2(url, path, grpc))).toBe("7");
    expect(grpcStatusOf(await ask2(url, "/grpc.health.v1.Health/Check", grpc))).toBe("0");
  });

  test("a handshake that stalls or is nonsense is ended, and harms nobody", async () => {
    const [stalled, nonsense] = [await rawSocket(app.url), await rawSocket(app.url)];
    stalled.socket.write("\x16\x03\x01");
    nonsense.socket.write("\x16 is no handshake");
    await Promise.all([stalled.closed, nonsense.closed]);
    expect((await get(app.url, "/")).status).toBe(200);
  });
});

describe("with a client CA", () => {
  let app: Awaited<ReturnType<typeof startApp>>;
  beforeAll(async () => {
    app = await startApp("caller", { ...serverFiles, TLS_CLIENT_CA_FILE: ca.certFile });
  });
  afterAll(() => app.stop());

  test.each([
    ["no certificate", async () => ({})],
    ["another CA's certificate", async () => stranger],
    ["an expired certificate", () => ca.issue(undefined, { expired: true })],
  ])("a client with %s gets only the probes", async (_name, identify) => {
    const identity = await identify();
    const session = connect2(app.url, identity);
    for (const path of PROBES) expect((await ask2(session, path)).status).toBe(200);
    for (const path of RPCS) expect(grpcStatusOf(await ask2(session, path, grpc))).toBe("7");
    for (const path of PAGES) {
      expect((await ask2(session, path)).json.reason).toBe("CLIENT_CERTIFICATE_REQUIRED");
      expect((await get(app.url, path, identity)).text).toContain("CLIENT_CERTIFICATE_REQUIRED");
    }
  });

  test.each(["TLSv1.2", "TLSv1.3"] as const)(
    "a resumed %s session has the rights of the first",
    async (maxVersion) => {
      for (const [identity, status] of [
        [{}, 403],
        [stranger, 403],
        [client, 200],
        [await middleCa.issue(), 200],
      ] as const) {
        const first = await get(app.url, "/metrics", { ...identity, maxVersion });
        const again = await get(app.url, "/metrics", { session: first.session, maxVersion });
        expect([first.status, again.resumed, again.status]).toEqual([status, true, status]);
      }
    },
  );

  test("the image's health check passes", async () => {
    const env = { PORT: new URL(app.url).port };
    const check = (path: string) =>
      promisify(execFile)(process.execPath, ["scripts/healthcheck.mjs", path], { env });
    await check("/readyz");
    await expect(check("/metrics")).rejects.toMatchObject({ code: 1 });
  });
});

test("renewed files serve new connections, keep open ones, and end the old CA's sessions", async () => {
  const files = {
    TLS_CERT_FILE: ca.save(server.cert),
    TLS_KEY_FILE: ca.save(server.key),
    TLS_CLIENT_CA_FILE: ca.save(ca.cert),
  };
  const app = await startApp("caller", files);
  onTestFinished(app.stop);
  const open = connect2(app.url, client);
  const { session } = await get(app.url, "/", client);

  const renewed = await otherCa.issue();
  writeFileSync(files.TLS_CERT_FILE, renewed.cert);
  writeFileSync(files.TLS_KEY_FILE, renewed.key);
  writeFileSync(files.TLS_CLIENT_CA_FILE, otherCa.cert);
  const trust = { ca: otherCa.cert };
  await eventually(async () => (await get(app.url, "/", { ...stranger, ...trust })).status === 200);
  expect((await get(app.url, "/", { ...client, ...trust, session })).status).toBe(403);
  expect((await ask2(open, "/")).status).toBe(200);
});

test.each([
  [{ ...serverFiles, TLS_KEY_FILE: client.keyFile }, "TLS_KEY_FILE is not the key"],
  [{ TLS_CLIENT_CA_FILE: ca.certFile }, "TLS_CLIENT_CA_FILE needs TLS_CERT_FILE"],
])("wrong files stop the start with one line (%#)", async (env, line) => {
  const { code, stderr } = await runCli(["caller"], { ...env, PORT: "0" });
  expect([code, stderr.trim().split("\n")]).toEqual([1, [expect.stringContaining(line)]]);
});
