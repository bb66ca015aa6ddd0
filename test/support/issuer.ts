import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { startHttpServer } from "./http.js";

export type Issuer = Awaited<ReturnType<typeof startIssuer>>;

/** A JWT issuer on loopback, and the settings with which a gateway trusts it. */
export async function startIssuer() {
  const { publicKey, privateKey } = await generateKeyPair("ES256");
  const keys = [await exportJWK(publicKey)];
  const server = await startHttpServer((_request, response) =>
    response.end(JSON.stringify({ keys })),
  );
  const sign = (claims: object) =>
    new SignJWT({ iss: server.url, aud: "api", exp: Date.now() / 1000 + 600, ...claims })
      .setProtectedHeader({ alg: "ES256" })
      .sign(privateKey);
  return {
    ...server,
    env: { JWT_ISSUER: server.url, JWT_JWKS_URL: server.url, JWT_AUDIENCE: "api" },
    privateKey,
    sign,
    /** The Authorization header for a token with these claims. */
    bearer: async (claims: object) => ({ authorization: `Bearer ${await sign(claims)}` }),
  };
}

/** The headers that a client would send to pose as this person, with every scope that tests use. */
export function forgedHeaders(issuer: string, subject: string) {
  const principal = `jwt:${subject}`;
  const auth = { principal, issuer, subject, claims: {}, scopes: ["users:self", "admin"] };
  return {
    "x-twotier-auth": Buffer.from(JSON.stringify(auth)).toString("base64url"),
    "x-twotier-principal": principal,
  };
}
