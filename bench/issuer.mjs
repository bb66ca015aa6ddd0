import { once } from "node:events";
import { createServer } from "node:http";
import { exportJWK, generateKeyPair, SignJWT } from "jose";

/** Serves a key set on loopback. Returns a gateway's settings for it, and a token that it accepts. */
export async function startIssuer() {
  const { publicKey, privateKey } = await generateKeyPair("RS256");
  const keys = JSON.stringify({ keys: [{ ...(await exportJWK(publicKey)), kid: "bench" }] });
  const server = createServer((_request, response) => response.end(keys));
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  const url = `http://127.0.0.1:${server.address().port}`;
  const claims = { email: "ada@example.com", email_verified: true, name: "Ada" };
  const token = await new SignJWT({ ...claims, scope: "users:read" })
    .setProtectedHeader({ alg: "RS256", kid: "bench" })
    .setIssuer(url)
    .setAudience("bench")
    .setSubject("ada")
    .setExpirationTime("1d")
    .sign(privateKey);
  return { env: { JWT_ISSUER: url, JWT_AUDIENCE: "bench", JWT_JWKS_URL: url }, token };
}
