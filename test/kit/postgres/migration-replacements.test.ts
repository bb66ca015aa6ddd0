import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { migrate } from "../../../src/kit/postgres/migrator.js";
import { schemaOf, site } from "./migration-fixtures.js";

const SHAPE = `
  SELECT concat_ws(' ', table_name, ordinal_position, column_name, data_type, is_nullable,
    column_default, collation_name, is_identity) AS part
  FROM information_schema.columns WHERE table_schema = 'public'
  UNION ALL SELECT indexdef FROM pg_indexes WHERE schemaname = 'public'
  UNION ALL SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'public'::regnamespace
  ORDER BY 1`;

test.each(["user", "caller"])(
  "the replacements of %s make what the originals make",
  async (name) => {
    const files = readdirSync(join("migrations", name, "replacements"));
    const shapeFrom = async (folder: string) => {
      const at = await site();
      const texts = files.map((file) => [
        file,
        readFileSync(join("migrations", name, folder, file), "utf8"),
      ]);
      await migrate(at.pool(), schemaOf(Object.fromEntries(texts)));
      return at.query(SHAPE);
    };
    expect(await shapeFrom("replacements")).toEqual(await shapeFrom("."));
  },
);
