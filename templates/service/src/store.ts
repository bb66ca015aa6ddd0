import { createBatcher, type Database } from "twotier/server";

export type Row = { id: string; title: string };
export type Store = ReturnType<typeof createStore>;

export function createStore(database: Database) {
  const run = (sql: string, ...values: unknown[]): Promise<Row[]> => database.query(sql, values);
  return {
    insert: (title: string) =>
      run(`INSERT INTO "__items__" (title) VALUES ($1) RETURNING *`, title),
    // The gets of one event-loop turn share a statement.
    get: createBatcher({
      maxSize: 500,
      async run(ids: string[]) {
        const rows = await run(`SELECT * FROM "__items__" WHERE id = ANY ($1)`, ids);
        const found = new Map(rows.map((row) => [row.id, [row]]));
        return ids.map((id) => found.get(id) ?? []);
      },
    }),
    list: (after: string, limit: number) =>
      run(`SELECT * FROM "__items__" WHERE id > $1 ORDER BY id LIMIT $2`, after, limit),
    update: (id: string, title: string | undefined) =>
      run(
        `UPDATE "__items__" SET title = coalesce($2, title) WHERE id = $1 RETURNING *`,
        id,
        title,
      ),
    delete: (id: string) => run(`DELETE FROM "__items__" WHERE id = $1 RETURNING *`, id),
  };
}
