import { listOf, text, url, wholeNumber } from "../../kit/core/setting-types.js";

const claimNames = listOf(
  "claims such as roles or realm_access.roles",
  (name) => !/^\.|\.\.|\.$/.test(name),
);

export const jwtSettings = {
  JWT_ISSUER: { type: text("the tokens' iss claim") },
  JWT_AUDIENCE: { type: text("the tokens' aud claim") },
  JWT_JWKS_URL: { type: url("http", "https") },
  JWT_AUDIENCE_CLAIM: { type: text("a claim's name"), default: "aud" },
  JWT_SCOPE_CLAIMS: { type: claimNames },
  JWT_FORWARD_CLAIMS: { type: claimNames, default: "email,email_verified,name,preferred_username" },
  JWT_SCOPE_PREFIX: { type: text("what the issuer puts before each scope") },
  JWT_CLOCK_TOLERANCE_MS: { type: wholeNumber(0, 3_600_000), default: "30000" },
} as const;
