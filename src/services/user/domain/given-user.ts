import { DomainError } from "../../../kit/index.js";
import { cleanFields, type UserTexts, userFields } from "./fields.js";
import { readTime } from "./given-time.js";
import { storedIdOf } from "./identity.js";

export type GivenField = "username" | "email" | "full_name" | "id" | "created_at" | "updated_at";

/** A user as a file gives it. A field that is missing is empty. */
export type GivenUser = Readonly<Record<GivenField, string>>;

/** A row of a file, or why it could not be read. */
export type FileRow = { readonly line: number } & (
  | { readonly user: GivenUser }
  | { readonly fault: string }
);

/** A user to store. The store chooses an id or a time that is absent. */
export interface NewUser extends UserTexts {
  readonly id?: string | undefined;
  readonly createdAt?: string | undefined;
  readonly updatedAt?: string | undefined;
}

export interface CheckOptions {
  readonly keepIds: boolean;
  readonly timeZone?: Intl.DateTimeFormat | undefined;
}

// Leaves room for later ids within the 18 digits that an id may have.
const ID_LIMIT = 9e17;

/** Validates a user as CreateUser does. Returns the user, or a string that lists its problems. */
export function checkUser(given: GivenUser, { keepIds, timeZone }: CheckOptions): NewUser | string {
  const problems: string[] = [];
  let texts: UserTexts | undefined;
  try {
    const { username, email, full_name: fullName } = given;
    texts = cleanFields(userFields, { username, email, fullName });
  } catch (error) {
    if (!(error instanceof DomainError)) throw error;
    problems.push(...error.details.map(({ field, message }) => `${field} ${message}`));
  }
  if (!keepIds) return texts ?? problems.join("; ");

  const id = storedIdOf(given.id) ?? storedIdOf(`usr_${given.id}`);
  if (!(Number(id) < ID_LIMIT)) problems.push("id must be like usr_7 or 7, and below 9 × 10^17");
  const [createdAt, updatedAt] = (["created_at", "updated_at"] as const).map((field) => {
    const time = given[field] === "" ? undefined : readTime(given[field], timeZone);
    if (typeof time !== "object") return time;
    problems.push(`${field} ${time.problem}`);
    return undefined;
  });
  if (texts === undefined || problems.length > 0) return problems.join("; ");
  return { ...texts, id, createdAt: createdAt ?? updatedAt, updatedAt: updatedAt ?? createdAt };
}
