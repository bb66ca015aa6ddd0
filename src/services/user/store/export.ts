import type { Database } from "../../../kit/index.js";
import type { UserRecord } from "../domain/store.js";
import { USER_COLUMNS } from "./columns.js";
import { hasUsersTable } from "./import-store.js";

const LONG_TIMEOUT = { timeoutMs: 60_000 };

/**
 * Passes every user to `take` in id order, a page at a time. The cursor reads one snapshot, however
 * long the export takes.
 */
export function exportUsers(
  database: Database,
  take: (page: UserRecord[]) => Promise<void>,
): Promise<void> {
  return database.transaction(async (transaction) => {
    if (!(await hasUsersTable(transaction))) return;
    // The reader of the export may pause, which must not end the transaction.
    await transaction.query("SET LOCAL idle_in_transaction_session_timeout = 0");
    await transaction.query(
      `DECLARE everyone NO SCROLL CURSOR FOR SELECT ${USER_COLUMNS} FROM users ORDER BY id`,
      [],
      LONG_TIMEOUT,
    );
    for (;;) {
      const page = await transaction.query<UserRecord>(
        "FETCH 1000 FROM everyone",
        [],
        LONG_TIMEOUT,
      );
      if (page.length === 0) return;
      await take(page);
    }
  });
}

export async function countUsers(database: Database): Promise<number> {
  if (!(await hasUsersTable(database))) return 0;
  const [row] = await database.query<{ count: string }>(
    "SELECT count(*) FROM users",
    [],
    LONG_TIMEOUT,
  );
  return Number(row?.count);
}
