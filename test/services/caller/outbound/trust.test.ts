import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import http2 from "node:http2";
import https from "node:https";
import { delimiter, join } from "node:path";
import tls from "node:tls";
import { generate } from "selfsigned";
import { describe, expect, onTestFinished, test } from "vitest";
import { readTrustedCertificates } from "../../../../src/services/caller/outbound/trust.js";
import { temporaryFolder, testCaller } from "../harness.js";
import {
  ALERT,
  APPLICATION_DATA,
  HANDSHAKE,
  legacyTlsTarget,
  weakDhTarget,
} from "./legacy-tls-server.js";
import { failureOf, httpsTarget, listen, makeCertificate, OK, testFetcher } from "./targets.js";

const certificate = await makeCertificate(["127.0.0.1"]);
const DAMAGED = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
const SYSTEM_BUNDLE = "/etc/ssl/certs/ca-certificates.crt";

describe("a private CA", () => {
  async function setUp() {
    const folder = temporaryFolder();
    const file = join(folder, "any name");
    writeFileSync(file, `# comment\n${DAMAGED}${certificate.cert}`);
    mkdirSync(join(folder, "a folder"));
    symlinkSync("nowhere", join(folder, "a broken link"));
    return { folder, file, target: await httpsTarget(certificate, (_, reply) => reply.end()) };
  }

  test.each(["SSL_CERT_FILE", "SSL_CERT_DIR", "NODE_EXTRA_CA_CERTS"])(
    "is trusted through %s",
    async (name) => {
      const { folder, file, target } = await setUp();
      const value = name === "SSL_CERT_DIR" ? [temporaryFolder(), folder].join(delimiter) : file;
      const caller = await testCaller(undefined, {}, { env: { [name]: value } });
      expect((await caller.call(target.url)).statusCode).toBe(200);
    },
  );

  test("is not trusted otherwise, and a path that cannot be read is logged", async () => {
    const { folder, target } = await setUp();
    const missing = join(folder, "missing");
    const caller = await testCaller(undefined, {}, { env: { SSL_CERT_FILE: missing } });
    expect((await failureOf(caller.call(target.url))).message).toMatch(/self.signed/);
    expect(caller.logged("cannot read SSL_CERT_FILE")).toMatchObject([{ path: missing }]);
  });
});

test.runIf(existsSync(SYSTEM_BUNDLE))("the system's CAs and Node's are trusted", () => {
  const fingerprint = (pem: string) => new X509Certificate(pem).fingerprint256;
  const system = readFileSync(SYSTEM_BUNDLE, "utf8").split(/(?=-----BEGIN)/);
  const trusted = new Set(readTrustedCertificates({}).map(fingerprint));
  const wanted = [...system, ...tls.rootCertificates].map(fingerprint);
  expect(wanted.filter((print) => !trusted.has(print))).toEqual([]);
});

describe("TLS 1.2 without secure renegotiation", () => {
  test("is called, though Node refuses it by default", async () => {
    const target = await legacyTlsTarget(certificate, (_, send) =>
      send(APPLICATION_DATA, Buffer.from(OK)),
    );
    const [refusal] = await once(
      tls.connect(target.port, "127.0.0.1", { ca: certificate.cert }),
      "error",
    );
    expect(refusal.message).toMatch(/legacy renegotiation/);
    expect((await testFetcher({ ca: certificate.cert })(target.url)).bodyLength).toBe(2);
  });

  test("is answered with an alert when it asks to renegotiate", async () => {
    const helloRequest = Buffer.alloc(4);
    const types = [];
    const target = await legacyTlsTarget(certificate, (type, send) =>
      types.push(type) === 1
        ? send(HANDSHAKE, helloRequest)
        : send(APPLICATION_DATA, Buffer.from(OK)),
    );
    await testFetcher({ ca: certificate.cert })(target.url);
    expect(types).toEqual([APPLICATION_DATA, ALERT]);
  });
});

test("a target that prefers weak Diffie-Hellman is called with another cipher", async () => {
  const { cert, private: key } = await generate([{ name: "commonName", value: "weak" }], {
    algorithm: "sha256",
    extensions: [{ name: "subjectAltName", altNames: [{ type: 7, ip: "127.0.0.1" }] }],
  });
  // Most builds of Node offer the first of these, but some leave it out.
  const usual = tls.DEFAULT_CIPHERS;
  tls.DEFAULT_CIPHERS = "DHE-RSA-AES128-GCM-SHA256:ECDHE-RSA-AES128-GCM-SHA256";
  onTestFinished(() => {
    tls.DEFAULT_CIPHERS = usual;
  });
  const target = await weakDhTarget({ key, cert });
  expect((await testFetcher({ ca: cert })(target.url)).bodyLength).toBe(2);
  expect(target.connections).toBe(2);
});

test.for([https.createServer, http2.createSecureServer])(
  "a target that wants a client certificate says so: %#",
  async (createServer) => {
    const server = createServer({ ...certificate, requestCert: true });
    const target = await listen(server, { scheme: "https" });
    const { message } = await failureOf(testFetcher({ ca: certificate.cert })(target.url));
    expect(message).toMatch(/certificate required/);
  },
);
