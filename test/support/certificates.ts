import { randomUUID } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { isIP } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { generate } from "selfsigned";

const DAY_MS = 86_400_000;

export type Authority = Awaited<ReturnType<typeof createAuthority>>;
export type Identity = Awaited<ReturnType<Authority["issue"]>>;

function sign(options: Parameters<typeof generate>[1]) {
  return generate([{ name: "commonName", value: `test ${randomUUID()}` }], {
    keyType: "ec",
    algorithm: "sha256",
    notBeforeDate: new Date(Date.now() - 2 * DAY_MS),
    ...options,
  });
}

/** A new CA, with a folder of its own for the files. With `parent`, it is an intermediate one. */
export async function createAuthority(parent?: { cert: string; key: string }) {
  const folder = mkdtempSync(join(tmpdir(), "twotier-test-"));
  function save(pem: string) {
    const file = join(folder, `${randomUUID()}.pem`);
    writeFileSync(file, pem);
    return file;
  }
  const { cert, private: key } = await sign({
    ca: parent,
    extensions: [
      { name: "basicConstraints", cA: true, critical: true },
      { name: "keyUsage", keyCertSign: true, critical: true },
    ],
  });

  return {
    cert,
    key,
    certFile: save(cert),
    /** Writes a new file in the CA's folder, and gives its path. */
    save,
    /** A certificate that suits a server of these names and addresses, and a client too. */
    async issue(names = ["localhost", "127.0.0.1", "::1"], { expired = false } = {}) {
      const altNames = names.map((name) =>
        isIP(name) ? { type: 7 as const, ip: name } : { type: 2 as const, value: name },
      );
      const issued = await sign({
        ca: { cert, key },
        notAfterDate: new Date(Date.now() + (expired ? -DAY_MS : DAY_MS)),
        extensions: [
          { name: "basicConstraints", cA: false },
          { name: "extKeyUsage", serverAuth: true, clientAuth: true },
          { name: "subjectAltName", altNames },
        ],
      });
      const chain = parent ? `${issued.cert}\n${cert}` : issued.cert;
      return {
        cert: chain,
        key: issued.private,
        certFile: save(chain),
        keyFile: save(issued.private),
      };
    },
    remove: () => rmSync(folder, { recursive: true, force: true }),
  };
}
