import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import type { Plain, Queryable } from "twotier/server";
import type { Monitor } from "../gen/monitors/v1/monitors_pb.js";

type Row = Plain<Monitor> & { owner_id: string; checked_at: Date | null };

/** Runs a statement that returns whole rows of the monitors table. */
export async function queryMonitors(
  on: Queryable,
  sql: string,
  values: unknown[],
): Promise<Plain<Monitor>[]> {
  const rows = await on.query<Row>(sql, values);
  return rows.map(({ owner_id, checked_at, ...row }) => ({
    ...row,
    ownerId: owner_id,
    checkTime: checked_at ? timestampFromDate(checked_at) : undefined,
  }));
}
