import type { User } from "../api/types.js";

export const FIELDS = [
  { name: "username", label: "Username", isRequired: true },
  { name: "email", label: "Email", isRequired: true },
  { name: "full_name", label: "Full name", isRequired: false },
] as const;

/** Only the fields that the person has changed. The others follow the stored user. */
export type Draft = Partial<Pick<User, (typeof FIELDS)[number]["name"]>>;

/** The draft with one field typed in. A field that is back at its stored value is unchanged. */
export function withField(draft: Draft, name: keyof Draft, value: string, stored?: User): Draft {
  return { ...draft, [name]: value === stored?.[name] ? undefined : value };
}

/** For an Idempotency-Key. crypto.randomUUID is missing on pages that are served without TLS. */
export function randomKey(): string {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}
