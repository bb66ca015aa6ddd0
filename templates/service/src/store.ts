import { createBatcher, type Database, type Queryable } from "twotier/server";

export type Row = { id: string; title: string; etag: string };
export type Store = ReturnType<typeof createStore>;

function run(on: Queryable, sql: string, ...values: unknown[]): Promise<Row[]> {
  return on.query(sql, values);
}

export function createStore(database: Database) {
  return {
    transaction: database.transaction,
    insert: (transaction: Queryable, title: string) =>
      run(transaction, `INSERT INTO "__items__" (title) VALUES ($1) RETURNING *`, title),
    // Gets that arrive in the same turn of the event loop are batched into one query.
    get: createBatcher({
      maxSize: 500,
      async run(ids: string[]) {
        const rows = await run(database, `SELECT * FROM "__items__" WHERE id = ANY ($1)`, ids);
        const found = new Map(rows.map((row) => [row.id, [row]]));
        return ids.map((id) => found.get(id) ?? []);
      },
    }),
    list: (after: string, limit: number) =>
      run(database, `SELECT * FROM "__items__" WHERE id > $1 ORDER BY id LIMIT $2`, after, limit),
    // Nobody else can change the row until the transaction ends.
    lock: (transaction: Queryable, id: string) =>
      run(transaction, `SELECT * FROM "__items__" WHERE id = $1 FOR UPDATE`, id),
    update: (transaction: Queryable, id: string, title: string) =>
      run(
        transaction,
        `UPDATE "__items__" SET title = $2, etag = DEFAULT WHERE id = $1 RETURNING *`,
        id,
        title,
      ),
    delete: (transaction: Queryable, id: string) =>
      run(transaction, `DELETE FROM "__items__" WHERE id = $1`, id),
  };
}
