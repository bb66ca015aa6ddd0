import { expect } from "vitest";
import { createDatabase } from "../../../src/kit/postgres/database.js";
import { migrate } from "../../../src/kit/postgres/migrator.js";
import { createUserStore } from "../../../src/services/user/store/user-store.js";
import { createTestDatabase } from "../../support/database.js";
import { schemas } from "../../support/schemas.js";
import { captureLogs } from "../../support/services.js";

const UNLIMITED = { timeoutMs: Number.POSITIVE_INFINITY };
const ANY = { username: undefined, email: undefined, query: undefined };

const limitIn = (plan) =>
  plan["Node Type"] === "Limit" ? plan : plan.Plans?.map(limitIn).find(Boolean);

/** Runs the store's own statements under EXPLAIN at two table sizes, and compares the pages they touch. */
export async function expectFlatCosts(small: number, large: number) {
  const database = await createTestDatabase();
  const pool = createDatabase({ url: database.url, poolSize: 1, logger: captureLogs().logger });
  let plan = { text: "", pages: 0, rows: 0, cost: 0 };
  const store = createUserStore({
    ...pool,
    async query(sql, values) {
      const [
        {
          "QUERY PLAN": [{ Plan }],
        },
      ] = await database.query(`EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) ${sql}`, values);
      plan = {
        text: JSON.stringify(Plan),
        pages: Plan["Shared Hit Blocks"] + Plan["Shared Read Blocks"],
        // A plain page is one row, made of those of a subplan.
        rows: (limitIn(Plan) ?? Plan)["Actual Rows"],
        cost: Plan["Total Cost"],
      };
      return [];
    },
  });

  async function measure(from: number, size: number) {
    await pool.query(
      `INSERT INTO users (username, email, full_name, username_key, email_key, full_name_key)
       SELECT 'u' || n, n || '@x', left(md5(n::text), 10), 'u' || n, n || '@x', left(md5(n::text), 10) FROM generate_series($1::int + 1, $2) n`,
      [from, size],
      UNLIMITED,
    );
    await pool.query(
      `UPDATE users SET full_name_key = CASE id WHEN $1 - 10 THEN 'hélène пётр ян 山田' ELSE 'é' || full_name_key END
       WHERE id > $2 AND id % 10 = 0`,
      [size, from],
      UNLIMITED,
    );
    await pool.query("UPDATE users SET full_name_key = 'wei xu' WHERE id = $1", [size - 9]);
    await pool.query("VACUUM ANALYZE users", [], UNLIMITED);
    const [{ full_name }] = await database.query("SELECT full_name FROM users WHERE id = $1", [
      size - 7,
    ]);
    const search =
      (...words: string[]) =>
      () =>
        store.list({ ...ANY, search: words }, "0", 51);
    const named = from === 0 ? 1 : 2;
    const reads = {
      get: [() => store.get(`${size - 7}`), "users_pkey", 1],
      username: [
        () => store.list({ ...ANY, username: `u${size - 7}` }, "0", 51),
        "users_username_unique",
        1,
      ],
      email: [
        () => store.list({ ...ANY, email: `${size - 7}@x` }, "0", 51),
        "users_email_unique",
        1,
      ],
      "deep page": [() => store.list(ANY, `${size - 1000}`, 51), "users_pkey", 51],
      query: [() => store.list({ ...ANY, query: full_name.slice(1) }, "0", 51), "users_search", 1],
      "plain search": [search(full_name.slice(1), "u"), "users_search", 1],
      "accented search": [search("helene"), "users_search_forms", named],
      "Cyrillic search": [search("петр"), "users_search_forms", named],
      "two letters": [search("xu"), "users_search", named],
      "two Cyrillic letters": [search("ян"), "users_search_forms", named],
      "Chinese search": [search("山"), "users_search_forms", named],
    } as const;
    const pages: Record<string, number> = {};
    for (const [name, [read, index, rows]] of Object.entries(reads)) {
      await read();
      expect(plan.text, name).toContain(`"Index Name":"${index}"`);
      expect(plan.text, name).not.toContain("Seq Scan");
      expect(plan.rows, name).toBe(rows);
      pages[name] = plan.pages;
    }
    // Above a certain cost PostgreSQL compiles a statement first, which takes a long one seconds.
    const pairs = Array.from({ length: 85 }, (_, n) => (400 + 7 * n).toString(36));
    await search(...pairs.slice(0, 8))();
    const costOfEight = plan.cost;
    await search(...pairs)();
    expect(plan.cost, "many words").toBeLessThan(2 * costOfEight);
    return pages;
  }

  try {
    await migrate(pool, schemas.user);
    const before = await measure(0, small);
    const after = await measure(small, large);
    // An index may be one level deeper, and a page of rows may straddle one more block.
    for (const name of ["get", "username", "email", "deep page"])
      expect(after[name], name).toBeLessThanOrEqual(before[name] + 2);
    return { [small]: before, [large]: after };
  } finally {
    await pool.close();
    await database.drop();
  }
}
