import { hash, randomBytes } from "node:crypto";

/** The properties of a key that can be updated. */
export interface KeyTerms {
  readonly scopes: readonly string[];
  /** Requests a minute, in place of the gateway's own limit. */
  readonly rateLimit: number | null;
  readonly expiresAt: Date | null;
}

export interface NewApiKey extends KeyTerms {
  readonly name: string;
  readonly hash: string;
}

export interface ApiKey extends NewApiKey {
  readonly id: string;
  readonly createdAt: Date;
  readonly revokedAt: Date | null;
}

export interface ApiKeyStore {
  /** Returns false if the name is in use, or the same key is already stored. */
  add(key: NewApiKey): Promise<boolean>;
  /** Changes the terms that are given. False if no key of that name is in use. */
  update(name: string, terms: Partial<KeyTerms>): Promise<boolean>;
  /** False if no key of that name is in use. */
  revoke(name: string): Promise<boolean>;
  all(): Promise<ApiKey[]>;
  unrevoked(): Promise<ApiKey[]>;
  /** Whether the database is a standby, whose copy of the keys can be out of date. */
  isStandby(): Promise<boolean>;
}

const KEY_SHAPE = /^tt_[\w-]{43}$/;

export function generateApiKey(): string {
  return `tt_${randomBytes(32).toString("base64url")}`;
}

export function looksLikeApiKey(text: string): boolean {
  return KEY_SHAPE.test(text);
}

export function hashApiKey(key: string): string {
  return hash("sha256", key);
}

export { EVERY_SCOPE } from "../../kit/core/auth.js";
