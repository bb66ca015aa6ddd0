import type { User } from "../api/types.js";

export const FIELDS = [
  { name: "username", label: "Username", isRequired: true },
  { name: "email", label: "Email", isRequired: true },
  { name: "full_name", label: "Full name", isRequired: false },
] as const;

/** Holds only the fields that were edited. The other fields show the stored user's values. */
export type Draft = Partial<Pick<User, (typeof FIELDS)[number]["name"]>>;

/**
 * Returns the draft with one field set. A field that equals its stored value counts as unedited.
 */
export function withField(draft: Draft, name: keyof Draft, value: string, stored?: User): Draft {
  return { ...draft, [name]: value === stored?.[name] ? undefined : value };
}

/** Makes an Idempotency-Key. crypto.randomUUID is missing on pages that are served without TLS. */
export function randomKey(): string {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}
