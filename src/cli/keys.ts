import type { Command } from "commander";
import {
  type ApiKey,
  type ApiKeyStore,
  EVERY_SCOPE,
  generateApiKey,
  hashApiKey,
} from "../gateway/keys/api-key.js";
import { createApiKeyStore } from "../gateway/keys/key-store.js";
import { keysSchema } from "../gateway/keys/schema.js";
import { StartupError } from "../kit/core/errors.js";
import { isWellFormedScope } from "../kit/core/scopes.js";
import { listOf, type SettingType, wholeNumber } from "../kit/core/setting-types.js";
import { parseSetting } from "../kit/core/settings.js";
import { withLocalDatabase } from "../local/admin.js";
import { optionsFromEnvironment } from "./environment.js";

interface CreateFlags {
  readonly name: string;
  readonly scopes: string;
  readonly expiresIn?: string;
  readonly rateLimit?: string;
}

const UNIT_SECONDS: Readonly<Record<string, number>> = { s: 1, m: 60, h: 3600, d: 86_400 };

const keyName: SettingType<string> = {
  takes: "1 to 64 characters, none of them a control character",
  parse: (text) => /^\P{Cc}{1,64}$/u.exec(text.trim().normalize("NFC"))?.[0],
};
const seconds: SettingType<number> = {
  takes: "a number and a unit, such as 90d, 12h, 30m or 45s",
  parse(text) {
    const [, amount, unit = ""] = /^([1-9]\d{0,5})([smhd])$/.exec(text) ?? [];
    return Number(amount) * (UNIT_SECONDS[unit] ?? 0) || undefined;
  },
};
const scopeList = listOf("scopes such as users:read", isWellFormedScope);

export function addKeysCommands(program: Command): void {
  const keys = program
    .command("keys")
    .description("manage the gateway's API keys, in DATABASE_URL or the embedded database");
  keys
    .command("create")
    .description("make a key and print it; it cannot be shown again")
    .requiredOption("--name <name>", "a name to list and revoke it by")
    .option("--scopes <list>", "what it may do", EVERY_SCOPE)
    .option("--expires-in <time>", "its lifetime, such as 90d; default unlimited")
    .option("--rate-limit <count>", "its own requests a minute; 0 is unlimited")
    .action(create);
  keys.command("list").description("list the keys, without their secrets").action(list);
  keys
    .command("revoke")
    .description("end a key, on every gateway within 5 s")
    .argument("<name>")
    .action(revoke);
}

async function create(flags: CreateFlags): Promise<void> {
  const secret = generateApiKey();
  const key = {
    name: parseSetting("--name", keyName, flags.name),
    hash: hashApiKey(secret),
    scopes: parseSetting("--scopes", scopeList, flags.scopes),
    rateLimit:
      flags.rateLimit === undefined
        ? null
        : parseSetting("--rate-limit", wholeNumber(0, 2 ** 31 - 1), flags.rateLimit),
    expiresAt:
      flags.expiresIn === undefined
        ? null
        : new Date(Date.now() + 1000 * parseSetting("--expires-in", seconds, flags.expiresIn)),
  };
  if (key.scopes.length === 0) throw new StartupError(`--scopes takes ${scopeList.takes}`);
  const added = await withKeyStore((store) => store.add(key));
  if (!added)
    throw new StartupError(`a key named "${key.name}" exists; revoke it or choose another name`);
  console.log(secret);
}

async function list(): Promise<void> {
  const keys = await withKeyStore((store) => store.all());
  const rows = [
    ["ID", "NAME", "STATE", "SCOPES", "RATE LIMIT", "CREATED", "EXPIRES"],
    ...keys.map(rowOf),
  ];
  const widthOf = (column: number): number =>
    Math.max(...rows.map((row) => row[column]?.length ?? 0));
  const widths = rows[0]?.map((_title, column) => widthOf(column)) ?? [];
  for (const row of rows)
    console.log(
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join("  ")
        .trimEnd(),
    );
}

function rowOf(key: ApiKey): string[] {
  const time = (date: Date | null): string => date?.toISOString().replace(/\.\d+/, "") ?? "never";
  const isExpired = key.expiresAt !== null && key.expiresAt <= new Date();
  const state = key.revokedAt ? "revoked" : isExpired ? "expired" : "active";
  return [
    key.id,
    key.name,
    state,
    key.scopes.join(","),
    `${key.rateLimit ?? "default"}`,
    time(key.createdAt),
    time(key.expiresAt),
  ];
}

async function revoke(given: string): Promise<void> {
  const name = parseSetting("revoke", keyName, given);
  const revoked = await withKeyStore((store) => store.revoke(name));
  if (!revoked) throw new StartupError(`no key named "${name}" is in use`);
  console.log(`revoked ${name}`);
}

async function withKeyStore<Result>(
  work: (store: ApiKeyStore) => Promise<Result>,
): Promise<Result> {
  return withLocalDatabase(await optionsFromEnvironment(2), [keysSchema], (database) =>
    work(createApiKeyStore(database)),
  );
}
