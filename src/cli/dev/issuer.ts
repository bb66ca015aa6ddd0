import {
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
} from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { type JWTPayload, SignJWT } from "jose";
import type { Cleanup } from "../../kit/app/cleanup.js";
import { causeOf, StartupError } from "../../kit/core/errors.js";

// The user service links a person by issuer and subject, so this must stay the same between runs.
const ISSUER = "twotier-dev";
const LIFETIME_SECONDS = 24 * 3600;

/** The gateway trusts one issuer. If the settings name one, dev does not add its own. */
export function hasOwnIssuer(env: NodeJS.ProcessEnv): boolean {
  return Boolean(env.JWT_ISSUER?.trim());
}

export function signDevToken(dataDir: string, claims: JWTPayload): Promise<string> {
  const iat = Math.floor(Date.now() / 1000);
  return new SignJWT({ iss: ISSUER, aud: ISSUER, iat, exp: iat + LIFETIME_SECONDS, ...claims })
    .setProtectedHeader({ alg: "ES256" })
    .sign(privateKeyIn(dataDir));
}

/** Serves the folder's public key on loopback, and returns the settings that make a gateway trust it. */
export async function startDevIssuer(
  dataDir: string,
  cleanup: Cleanup,
): Promise<NodeJS.ProcessEnv> {
  const keys = [createPublicKey(privateKeyIn(dataDir)).export({ format: "jwk" })];
  const server = createServer((_request, response) => response.end(JSON.stringify({ keys })));
  await once(server.listen(0, "127.0.0.1"), "listening");
  cleanup.add(() => void server.close());
  return {
    JWT_ISSUER: ISSUER,
    JWT_AUDIENCE: ISSUER,
    JWT_JWKS_URL: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    // If these are set, they are meant for another issuer and would not match a dev token.
    JWT_AUDIENCE_CLAIM: undefined,
    JWT_SCOPE_CLAIMS: undefined,
    JWT_SCOPE_PREFIX: undefined,
  };
}

function privateKeyIn(dataDir: string): KeyObject {
  const file = join(dataDir, "dev-token-key.pem");
  try {
    if (!existsSync(file)) {
      const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
      mkdirSync(dataDir, { recursive: true, mode: 0o700 });
      const pem = privateKey.export({ type: "pkcs8", format: "pem" });
      // If two commands race, both append, and both then read the first key in the file.
      writeFileSync(file, pem, { mode: 0o600, flag: "a" });
    }
    return createPrivateKey(readFileSync(file));
  } catch (error) {
    throw new StartupError(`the key for dev tokens, ${file}, cannot be used: ${causeOf(error)}`);
  }
}
