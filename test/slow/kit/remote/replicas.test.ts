import dns from "node:dns";
import { copyFileSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { canceled } from "../../../../src/kit/core/errors.js";
import { lab, labApi, textsOf, wordsOf } from "../../../gateway/backends/lab.js";
import { clientOf, context } from "../../../kit/remote/client-of.js";
import { createAuthority } from "../../../support/certificates.js";
import { startGrpcServer } from "../../../support/grpc-server.js";
import { freePort } from "../../../support/process.js";
import { eventually } from "../../../support/wait.js";

/** A replica that replies with its name. */
const startNamed = (text: string, options = {}) =>
  startGrpcServer(lab, { ...labApi, say: () => ({ text }) }, options);

/** Who answered each of some writes, which are never repeated once they have been read. */
async function answerers(client, count = 6) {
  let names = "";
  for (let n = 0; n < count; n++) names += (await client.say({}, context())).text;
  return [...names].sort().join("");
}

/** Makes `lab.test` stand for whatever `addresses` holds, and fail while that is empty. */
function resolveTo(addresses: string[]) {
  const spy = vi.spyOn(dns, "lookup").mockImplementation((name, _options, done) => {
    const found = addresses.map((address) => ({ address, family: 4 }));
    const isKnown = found.length > 0 && name === "lab.test";
    process.nextTick(done, isKnown ? null : new Error("no such name"), found);
  });
  onTestFinished(() => spy.mockRestore());
  return spy;
}

test("calls spread over replicas and their connections, and step round a draining or dead one", async () => {
  const [a, b, c] = await Promise.all([..."abc"].map((name) => startNamed(name)));
  const { client } = await clientOf(`${a.url},${b.url} ${c.url}`);
  await expect.poll(() => answerers(client)).toBe("aabbcc");
  await eventually(async () => (await answerers(client)) && a.sessions.size > 1);

  b.isServing = false;
  await expect.poll(() => answerers(client)).toBe("aaaccc");
  await c.kill();
  for (let n = 0; n < 6; n++) expect((await client.get({ text: "x" }, context())).text).toBe("x");
  await expect.poll(() => answerers(client)).toBe("aaaaaa");
  await a.kill();
  await expect.poll(() => answerers(client)).toBe("bbbbbb");
});

test("a call of any kind that met a closed port goes to the next replica, even one just back", async () => {
  const ports = [await freePort(), await freePort()];
  const first = await startNamed("a", { port: ports[0] });
  const { client, logs } = await clientOf(ports.map((port) => `http://127.0.0.1:${port}`).join());
  for (let n = 0; n < 2; n++)
    expect((await client.join(wordsOf("a", "b"), context())).text).toBe("ab");
  for (let n = 0; n < 2; n++)
    expect(await textsOf(client.spell({ text: "a" }, context()))).toEqual(["a"]);
  expect(await answerers(client)).toBe("aaaaaa");

  await first.kill();
  await eventually(async () => {
    await client.say({}, context()).catch(() => {});
    return logs.filter(({ msg }) => msg === "circuit breaker opened").length === 2;
  });
  await startNamed("b", { port: ports[1] });
  expect(await answerers(client)).toBe("bbbbbb");
});

// Other systems answer on 127.0.0.1 alone.
test.skipIf(process.platform !== "linux")("each address of a name is a replica", async () => {
  const port = await freePort();
  await Promise.all([1, 2, 3].map((n) => startNamed(`${n}`, { host: `127.0.0.${n}`, port })));
  const addresses = ["127.0.0.1", "127.0.0.2"];
  const lookUps = resolveTo(addresses).mock.calls;
  const { client } = await clientOf(`http://lab.test:${port}`);
  await expect.poll(() => answerers(client)).toBe("111222");

  const before = lookUps.length;
  addresses.length = 0;
  await eventually(() => lookUps.length > before);
  await expect.poll(() => answerers(client)).toBe("111222");

  const { promise: changed, resolve } = deferred();
  async function* words() {
    yield { text: "before" };
    await changed;
    yield { text: "after" };
  }
  const open = client.echo(words(), context())[Symbol.asyncIterator]();
  await open.next();
  addresses.push("127.0.0.3");
  await expect.poll(() => answerers(client)).toBe("333333");
  resolve();
  expect((await open.next()).value.text).toBe("after");
  await open.return();
});

test("no call waits for a breaker's trial, and a trial whose client leaves counts neither way", async () => {
  const port = await freePort();
  const { client, logs } = await clientOf(`http://127.0.0.1:${port}`);
  const outcome = (call) =>
    call.then(
      () => "answered",
      (error) => error.cause.message,
    );
  await expect.poll(() => outcome(client.get({}, context()))).toBe("the circuit breaker is open");
  const server = await startGrpcServer(
    lab,
    { ...labApi, say: () => new Promise(() => {}) },
    { port },
  );

  // Each of these is refused at once, until one is let through and hangs.
  const leaving = context();
  let refused = 0;
  let sent = 0;
  await eventually(() => {
    if (server.calls.length > 0 && refused > 0) return true;
    sent += 1;
    client.say({}, leaving).catch(() => refused++);
    return false;
  });
  for (let n = 0; n < 5; n++) client.say({}, leaving).catch(() => refused++);
  await eventually(() => refused + server.calls.length === sent + 5);

  leaving.cancel(canceled());
  await eventually(() => refused === sent + 5);
  expect(logs.map(({ msg }) => msg)).toEqual(["circuit breaker opened"]);
  await expect.poll(() => outcome(client.get({}, context()))).toBe("answered");
  expect(logs.at(-1).msg).toBe("circuit breaker closed");
});

test("an https back end is checked by its name, and gets a renewed client certificate", async () => {
  const [ca, otherCa] = await Promise.all([createAuthority(), createAuthority()]);
  onTestFinished(() => void [ca.remove(), otherCa.remove()]);
  const [own, first, second] = await Promise.all([ca.issue(["lab.test"]), ca.issue(), ca.issue()]);
  const tls = {
    cert: own.cert,
    key: own.key,
    ca: ca.cert,
    requestCert: true,
    rejectUnauthorized: true,
  };
  const server = await startNamed("a", { tls });
  const say = async (client) => {
    await client.say({}, context());
    return server.calls.at(-1).clientName;
  };
  resolveTo(["127.0.0.1"]);
  const url = `https://lab.test:${server.port}`;
  const files = {
    BACKEND_CA_FILE: ca.certFile,
    BACKEND_CERT_FILE: first.certFile,
    BACKEND_KEY_FILE: first.keyFile,
  };

  for (const [at, settings] of [
    [server.url, files],
    [url, { ...files, BACKEND_CA_FILE: otherCa.certFile }],
    [url, { BACKEND_CA_FILE: ca.certFile }],
  ]) {
    const { client } = await clientOf(at, settings);
    await expect(say(client)).rejects.toMatchObject({ reason: "BACKEND_UNAVAILABLE" });
  }
  expect(server.calls).toEqual([]);
  await expect(clientOf(url, { ...files, BACKEND_KEY_FILE: second.keyFile })).rejects.toThrow(
    /^.*BACKEND_KEY_FILE.*$/,
  );

  const { client } = await clientOf(url, files);
  const before = await say(client);
  copyFileSync(second.certFile, first.certFile);
  copyFileSync(second.keyFile, first.keyFile);
  await eventually(async () => (await say(client)) !== before);
});

function deferred() {
  let resolve: (value?: unknown) => void;
  const promise = new Promise((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}
