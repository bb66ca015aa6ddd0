import { type CheckOptions, checkUser, type FileRow, type NewUser } from "./given-user.js";
import { publicIdOf } from "./identity.js";

/** An existing user, whose id, username and email no other user can take. */
export interface Holder {
  /** Null for a user of this import that has not been given an id yet. */
  readonly id: string | null;
  readonly usernameKey: string;
  readonly emailKey: string;
  readonly fullName: string;
}

export interface ImportStore {
  /** Returns the stored users that share an id, a username or an email with any of these. */
  holdersOf(users: readonly NewUser[]): Promise<Holder[]>;
  /**
   * Stores all the users, in order and with their events. If a concurrent write conflicts with any
   * of them, it stores none and returns false.
   */
  addAll(users: readonly NewUser[]): Promise<boolean>;
}

export interface Outcome {
  readonly line: number;
  readonly result: "imported" | "skipped" | "refused";
  readonly remark?: string | undefined;
}

interface CheckedRow {
  readonly line: number;
  readonly user: NewUser | string;
}

/**
 * Imports a file's rows, and calls `report` with the outcomes of each batch. One batch is stored
 * while the next is read. Each batch is its own transaction, so a killed import can be run again.
 */
export async function importUsers(
  pieces: AsyncIterable<FileRow[]>,
  store: ImportStore,
  options: CheckOptions,
  report: (outcomes: Outcome[]) => void,
): Promise<void> {
  let storing = Promise.resolve();
  try {
    for await (const rows of pieces) {
      const checked = rows.map((row) => ({
        line: row.line,
        user: "fault" in row ? row.fault : checkUser(row.user, options),
      }));
      await storing;
      storing = storeRows(checked, store).then(report);
      // This prevents an unhandled rejection. The error is thrown when `storing` is next awaited.
      storing.catch(() => {});
    }
  } finally {
    await storing;
  }
}

async function storeRows(rows: CheckedRow[], store: ImportStore): Promise<Outcome[]> {
  const users = rows.flatMap(({ user }) => (typeof user === "string" ? [] : user));
  for (;;) {
    const { outcomes, fresh } = decide(rows, users.length > 0 ? await store.holdersOf(users) : []);
    if (fresh.length === 0 || (await store.addAll(fresh))) return outcomes;
  }
}

/** Decides each row's outcome, as if the rows before it had already been stored. */
function decide(rows: CheckedRow[], holders: Holder[]): { outcomes: Outcome[]; fresh: NewUser[] } {
  const ids = new Set<string | null | undefined>();
  const emails = new Set<string>();
  const usernames = new Map<string, Holder>();
  const hold = (holder: Holder): void => {
    ids.add(holder.id);
    emails.add(holder.emailKey);
    usernames.set(holder.usernameKey, holder);
  };
  holders.forEach(hold);

  const fresh: NewUser[] = [];
  const outcomes = rows.map(({ line, user }): Outcome => {
    if (typeof user === "string") return { line, result: "refused", remark: user };
    const { id, username, email, fullName } = user;
    const namesake = usernames.get(username.key);
    if (namesake?.emailKey === email.key) return { line, ...alreadyThere(user, namesake) };
    const taken = [ids.has(id) && "id", namesake && "username", emails.has(email.key) && "email"];
    const problems = taken.flatMap((field) => (field ? `${field} is taken by another user` : []));
    if (problems.length > 0) return { line, result: "refused", remark: problems.join("; ") };
    fresh.push(user);
    hold({
      id: id ?? null,
      usernameKey: username.key,
      emailKey: email.key,
      fullName: fullName.text,
    });
    return { line, result: "imported" };
  });
  return { outcomes, fresh };
}

/** The outcome of a row that has a stored user's username and email. That user is never changed. */
function alreadyThere(user: NewUser, holder: Holder): Omit<Outcome, "line"> {
  if (user.id !== undefined && holder.id !== null && user.id !== holder.id) {
    const remark = `id cannot be kept: the user is already there as ${publicIdOf(holder.id)}`;
    return { result: "refused", remark };
  }
  if (user.fullName.text === holder.fullName) return { result: "skipped" };
  return { result: "skipped", remark: "already there with another full_name, which stays" };
}
