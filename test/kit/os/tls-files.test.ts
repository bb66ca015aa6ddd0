import { createPrivateKey } from "node:crypto";
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { StartupError } from "../../../src/kit/core/errors.js";
import { openTlsFiles } from "../../../src/kit/os/tls-files.js";
import { createAuthority } from "../../support/certificates.js";

const ca = await createAuthority();
const [one, two] = [await ca.issue(), await ca.issue()];
const expired = await ca.issue(undefined, { expired: true });
afterAll(ca.remove);

async function open(CERT?: string, KEY?: string, CA?: string) {
  const warnings: string[] = [];
  const ignore = () => {};
  const warn = ({ cause }) => void warnings.push(cause);
  const files = await openTlsFiles({
    names: { cert: "CERT", key: "KEY", ca: "CA" },
    settings: { CERT, KEY, CA },
    logger: { debug: ignore, info: ignore, error: ignore, warn },
    checkEveryMs: 10,
  });
  onTestFinished(() => files?.close());
  return { files, warnings };
}

test("takes no files, a CA alone, or one file with both key and certificate", async () => {
  expect((await open()).files).toBeUndefined();
  expect((await open(undefined, undefined, ca.certFile)).files.current.ca).toBe(ca.cert);
  const both = ca.save(`Bag Attributes\n${one.key}\n${one.cert}\n`.replaceAll("\n", "\r\n"));
  expect((await open(both, both)).files).toBeDefined();
});

const locked = createPrivateKey(one.key).export({
  type: "pkcs8",
  format: "pem",
  cipher: "aes-256-cbc",
  passphrase: "secret",
}) as string;

test.each([
  ["CERT and KEY go together", [one.certFile]],
  ["CERT and KEY go together", [undefined, one.keyFile]],
  ["CERT takes the path of a file that can be read (ENOENT)", [`${one.certFile}x`, one.keyFile]],
  ["KEY takes the path of a file", [one.certFile, one.key]],
  ["CA takes the path of a file", [undefined, undefined, dirname(ca.certFile)]],
  ["CERT takes a file of PEM certificates", [one.keyFile, one.certFile]],
  [
    "CERT holds a certificate that is damaged",
    [ca.save(`${one.cert}\n${ca.cert.slice(0, 99)}`), one.keyFile],
  ],
  ["CERT holds a certificate that expired", [expired.certFile, expired.keyFile]],
  ["KEY takes a file with a PEM private key", [one.certFile, one.certFile]],
  ["KEY takes a file with a PEM private key", [one.certFile, ca.save(locked)]],
  ["KEY is not the key of the first certificate in CERT", [one.certFile, two.keyFile]],
  ["CA takes a file of PEM certificates", [undefined, undefined, ca.save("")]],
  ["CA takes a CA's certificate", [undefined, undefined, one.certFile]],
])("refuses in one line: %s", async (line, paths) => {
  const error = await open(...paths).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(StartupError);
  expect(error.message).toContain(line);
  expect(error.message).not.toMatch(/\n|BEGIN/);
});

test("keeps the old pair while the new one is half written or missing, and says why", async () => {
  const [certFile, keyFile] = [ca.save(one.cert), ca.save(one.key)];
  const { files, warnings } = await open(certFile, keyFile);
  const renewals = [];
  files.onRenewal((material) => renewals.push(material));

  writeFileSync(certFile, two.cert);
  await expect.poll(() => warnings.at(-1)).toContain("KEY is not the key");
  rmSync(keyFile);
  await expect.poll(() => warnings.at(-1)).toContain("ENOENT");
  expect(files.current).toEqual({ cert: one.cert, key: one.key });

  writeFileSync(keyFile, two.key);
  await expect.poll(() => renewals).toEqual([{ cert: two.cert, key: two.key }]);
  expect(files.current).toBe(renewals[0]);
  expect(warnings).toEqual([...new Set(warnings)]);
});

test("follows a swapped symlink, which is how Kubernetes renews a Secret", async () => {
  const at = (...parts: string[]) => join(dirname(ca.certFile), ...parts);
  function publish(version: string, { cert, key }: typeof one) {
    mkdirSync(at(version));
    writeFileSync(at(version, "tls.crt"), cert);
    writeFileSync(at(version, "tls.key"), key);
    symlinkSync(version, at("..data_tmp"));
    renameSync(at("..data_tmp"), at("..data"));
  }
  publish("..1", one);
  for (const name of ["tls.crt", "tls.key"]) symlinkSync(join("..data", name), at(name));
  const { files } = await open(at("tls.crt"), at("tls.key"));
  publish("..2", two);
  rmSync(at("..1"), { recursive: true });
  await expect.poll(() => files.current).toEqual({ cert: two.cert, key: two.key });
});
