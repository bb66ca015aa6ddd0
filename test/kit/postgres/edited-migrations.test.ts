import { expect, test } from "vitest";
import { migrate } from "../../../src/kit/postgres/migrator.js";
import { schemaOf, site } from "./migration-fixtures.js";

const FILES = { "1.sql": "CREATE TABLE a (\n)", "2.sql": "CREATE TABLE b ()" };

async function editedIn(database, schema) {
  const edited: string[] = [];
  await migrate(database, schema, { onEdited: (file) => edited.push(file) });
  return edited;
}

test("a service warns of a file that was edited after it ran, and serves", async () => {
  const at = await site();
  const schema = schemaOf(FILES);
  await migrate(at.pool(), schema);
  schema.add("1.sql", "\uFEFFCREATE TABLE a (\r\n)");
  schema.add("2.sql", "CREATE TABLE b (n int)");
  const service = at.service(schema);
  await service.firstAttempt;
  expect(await service.query("TABLE b")).toEqual([]);
  expect(at.lines.map(({ level, file }) => [level, file])).toEqual([["warn", "shop/2.sql"]]);
});

test("a history without checksums gets them from its owner, and other roles still work", async () => {
  const at = await site();
  const history = "twotier_shop_migrations";
  await at.query(`
    CREATE TABLE ${history} (name text PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now());
    INSERT INTO ${history} (name) VALUES ('1.sql')`);
  const reader = at.pool((await at.role(`GRANT SELECT ON ${history} TO $role`)).url);
  const schema = schemaOf({ "1.sql": FILES["1.sql"] });
  expect(await editedIn(reader, schema)).toEqual([]);
  expect(await editedIn(at.pool(), schema)).toEqual([]);

  // An earlier release records a file in this way.
  await at.query(`INSERT INTO ${history} (name) VALUES ('2.sql')`);
  schema.add("2.sql", FILES["2.sql"]);
  schema.add("1.sql", "CREATE TABLE other ()");
  expect(await editedIn(reader, schema)).toEqual(["shop/1.sql"]);

  await at.query(`UPDATE ${history} SET checksum = NULL WHERE name = '1.sql'`);
  expect(await editedIn(at.pool(), schema)).toEqual([]);
  schema.add("2.sql", "");
  expect(await editedIn(reader, schema)).toEqual(["shop/2.sql"]);
});
