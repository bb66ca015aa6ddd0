import { EVERY_SCOPE, type KeyTerms } from "../gateway/keys/api-key.js";
import { isWellFormedScope } from "../kit/core/scopes.js";
import { listOf, type SettingType, wholeNumber } from "../kit/core/setting-types.js";
import { parseSetting } from "../kit/core/settings.js";
import { everyScope } from "./every-scope.js";

export interface TermFlags {
  readonly scopes?: string;
  readonly expiresIn?: string;
  readonly rateLimit?: string;
}

const UNIT_SECONDS: Readonly<Record<string, number>> = { s: 1, m: 60, h: 3600, d: 86_400 };

export const keyName: SettingType<string> = {
  takes: "1 to 64 characters, none of them a control character",
  parse: (text) => /^\P{Cc}{1,64}$/u.exec(text.trim().normalize("NFC"))?.[0],
};

const expiry: SettingType<Date | null> = {
  takes: "a number and a unit, such as 90d, 12h, 30m or 45s, or never",
  parse(text) {
    if (text === "never") return null;
    const [, amount, unit = ""] = /^([1-9]\d{0,5})([smhd])$/.exec(text) ?? [];
    const seconds = Number(amount) * (UNIT_SECONDS[unit] ?? 0);
    return seconds > 0 ? new Date(Date.now() + 1000 * seconds) : undefined;
  },
};

const count = wholeNumber(0, 2 ** 31 - 1);
const limit: SettingType<number | null> = {
  takes: `${count.takes}, or default`,
  parse: (text) => (text === "default" ? null : count.parse(text)),
};

const anyScopes = listOf("scopes such as users:read", isWellFormedScope);
const scopeList: SettingType<readonly string[]> = {
  takes: `${anyScopes.takes}, or ${EVERY_SCOPE}`,
  parse(text) {
    const scopes = [...new Set(anyScopes.parse(text))];
    if (scopes.length === 0) return undefined;
    return scopes.includes(EVERY_SCOPE) ? everyScope : scopes;
  },
};

/** Returns only the key's properties that the flags set. */
export function termsOf({ scopes, rateLimit, expiresIn }: TermFlags): Partial<KeyTerms> {
  return {
    ...(scopes !== undefined && { scopes: parseSetting("--scopes", scopeList, scopes) }),
    ...(rateLimit !== undefined && { rateLimit: parseSetting("--rate-limit", limit, rateLimit) }),
    ...(expiresIn !== undefined && { expiresAt: parseSetting("--expires-in", expiry, expiresIn) }),
  };
}
