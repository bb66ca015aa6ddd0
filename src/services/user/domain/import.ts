import { type CheckOptions, checkUser, type FileRow, type NewUser } from "./given-user.js";
import { publicIdOf } from "./identity.js";

/** A user that holds an id, a username and an email, so that no other can. */
export interface Holder {
  /** Null for a user of this import that has none yet. */
  readonly id: string | null;
  readonly usernameKey: string;
  readonly emailKey: string;
  readonly fullName: string;
}

export interface ImportStore {
  /** The users that have the id, username or email of any of these. */
  holdersOf(users: readonly NewUser[]): Promise<Holder[]>;
  /** Stores all, in order and with their events, or none if another writer got in the way. */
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
 * Imports a file's rows, and tells `report` of each once it is settled. A piece of the file is
 * stored while the next is read. Each commits alone, so a killed import can be run again.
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
      // A failure is thrown where it is awaited, which may be some time away.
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

/** Settles each row as if those before it had been stored. */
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

/** A row with a stored user's username and email is that user, who is left unchanged. */
function alreadyThere(user: NewUser, holder: Holder): Omit<Outcome, "line"> {
  if (user.id !== undefined && holder.id !== null && user.id !== holder.id) {
    const remark = `id cannot be kept: the user is already there as ${publicIdOf(holder.id)}`;
    return { result: "refused", remark };
  }
  if (user.fullName.text === holder.fullName) return { result: "skipped" };
  return { result: "skipped", remark: "already there with another full_name, which stays" };
}
