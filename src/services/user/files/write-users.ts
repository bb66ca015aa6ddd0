import { stringify } from "csv-stringify/sync";
import { publicIdOf } from "../domain/identity.js";
import type { UserRecord } from "../domain/store.js";
import { guardFormula } from "./formulas.js";

export interface FileFormat {
  readonly header: string;
  readonly lines: (users: UserRecord[]) => string;
}

const isoTime = (seconds: number): string =>
  new Date(1000 * seconds).toISOString().replace(".000", "");

export const fileFormats: Readonly<Record<"csv" | "jsonl", FileFormat>> = {
  csv: {
    header: "id,username,email,full_name,created_at,updated_at\n",
    lines: (users) =>
      stringify(
        users.map((user) => [
          publicIdOf(user.id),
          ...[user.username, user.email, user.fullName].map(guardFormula),
          ...[user.createdAt, user.updatedAt].map(isoTime),
        ]),
        // In many locales, spreadsheets treat a semicolon as a separator.
        { quoted_match: ";" },
      ),
  },
  jsonl: {
    header: "",
    lines: (users) => users.map((user) => `${JSON.stringify(restFormOf(user))}\n`).join(""),
  },
};

function restFormOf(user: UserRecord): object {
  return {
    id: publicIdOf(user.id),
    username: user.username,
    email: user.email,
    full_name: user.fullName,
    created_at: user.createdAt,
    updated_at: user.updatedAt,
  };
}
