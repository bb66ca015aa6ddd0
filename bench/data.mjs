const SEEDED_AT = 1_750_000_000;

/** The REST form of the nth user that `seed` stores. */
export function seededUser(n) {
  return {
    id: `usr_${n}`,
    username: `user${n}`,
    email: `user${n}@example.com`,
    full_name: `Person Number ${n}`,
    created_at: SEEDED_AT + n,
    updated_at: SEEDED_AT + n,
    etag: `${n}.1`,
  };
}

const time = `to_timestamp(${SEEDED_AT} + n)`;
const url = "'http://host' || n % 100 || '.example.com/' || n";

// For each table, its columns as expressions of the row's number.
const goColumns = {
  users: {
    username: "'user' || n",
    email: "'user' || n || '@example.com'",
    full_name: "'Person Number ' || n",
    created_at: time,
    updated_at: time,
  },
  call_logs: { url, status_code: "200", body_length: "2", created_at: time },
};
const productColumns = {
  notes: { title: "'Note ' || n || '.'" },
  users: {
    ...goColumns.users,
    username_key: goColumns.users.username,
    email_key: goColumns.users.email,
    full_name_key: "'person number ' || n",
  },
  call_logs: {
    ...goColumns.call_logs,
    host: "'host' || n % 100 || '.example.com'",
    final_url: url,
    duration_ms: "1.5",
    content_type: "'text/plain'",
  },
};

const PLAIN_INDEXES = `
  SELECT indexrelid::regclass AS name, pg_get_indexdef(indexrelid) AS definition
  FROM pg_index WHERE indrelid = $1::regclass AND NOT indisunique`;

/** Fills an empty table. Building its indexes afterwards is several times quicker. */
export async function seed(client, owner, table, count) {
  const columns = (owner === "go" ? goColumns : productColumns)[table];
  const { rows: indexes } = await client.query(PLAIN_INDEXES, [table]);
  for (const { name } of indexes) await client.query(`DROP INDEX ${name}`);
  await client.query(
    `INSERT INTO ${table} (${Object.keys(columns)})
     SELECT ${Object.values(columns)} FROM generate_series(1, $1::int) AS n`,
    [count],
  );
  for (const { definition } of indexes) await client.query(definition);
  await client.query(`VACUUM ANALYZE ${table}`);
}
