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
import { parseSetting } from "../kit/core/settings.js";
import { withLocalDatabase } from "../local/admin.js";
import { describeWrongDatabase } from "../local/wrong-database.js";
import { optionsFromEnvironment } from "./environment.js";
import { everyScope } from "./every-scope.js";
import { keyName, type TermFlags, termsOf } from "./key-flags.js";
import { printTable } from "./table.js";

export function addKeysCommands(program: Command): void {
  const keys = program
    .command("keys")
    .description("manage the gateway's API keys, in DATABASE_URL or the embedded database");
  keys
    .command("create")
    .description("make a key and print it; it cannot be shown again")
    .requiredOption("--name <name>", "a name to list and revoke it by")
    .option("--scopes <list>", "what it may do; default every scope, later ones too")
    .option("--expires-in <time>", "its lifetime, such as 90d; default unlimited")
    .option("--rate-limit <count>", "its own requests a minute; 0 is unlimited")
    .action(create);
  keys.command("list").description("list the keys, without their secrets").action(list);
  keys
    .command("update")
    .description("change a key's terms and keep its secret")
    .argument("<name>")
    .option("--scopes <list>", "all that it may do from now on; '*' is every scope")
    .option("--expires-in <time>", "its lifetime from now, such as 90d, or never")
    .option("--rate-limit <count>", "its own requests a minute, 0 for unlimited, or default")
    .action(update);
  keys
    .command("revoke")
    .description("end a key, on every gateway within 5 s")
    .argument("<name>")
    .action(revoke);
}

async function create(flags: TermFlags & { readonly name: string }): Promise<void> {
  const secret = generateApiKey();
  const key = {
    name: parseSetting("--name", keyName, flags.name),
    hash: hashApiKey(secret),
    scopes: everyScope,
    rateLimit: null,
    expiresAt: null,
    ...termsOf(flags),
  };
  const added = await withKeyStore((store) => store.add(key), "warn");
  if (!added)
    throw new StartupError(`a key named "${key.name}" exists; revoke it or choose another name`);
  console.log(secret);
}

async function list(): Promise<void> {
  const keys = await withKeyStore((store) => store.all());
  printTable([
    ["ID", "NAME", "STATE", "SCOPES", "RATE LIMIT", "CREATED", "EXPIRES"],
    ...keys.map(rowOf),
  ]);
}

function rowOf(key: ApiKey): string[] {
  const time = (date: Date | null): string => date?.toISOString().replace(/\.\d+/, "") ?? "never";
  const isExpired = key.expiresAt !== null && key.expiresAt <= new Date();
  const state = key.revokedAt ? "revoked" : isExpired ? "expired" : "active";
  return [
    key.id,
    key.name,
    state,
    key.scopes.includes(EVERY_SCOPE) ? EVERY_SCOPE : key.scopes.join(","),
    `${key.rateLimit ?? "default"}`,
    time(key.createdAt),
    time(key.expiresAt),
  ];
}

async function update(given: string, flags: TermFlags): Promise<void> {
  const name = parseSetting("update", keyName, given);
  const terms = termsOf(flags);
  if (Object.keys(terms).length === 0)
    throw new StartupError("update takes at least one of --scopes, --rate-limit and --expires-in");
  if (!(await withKeyStore((store) => store.update(name, terms)))) throw notInUse(name);
  console.log(`updated ${name}`);
}

async function revoke(given: string): Promise<void> {
  const name = parseSetting("revoke", keyName, given);
  if (!(await withKeyStore((store) => store.revoke(name)))) throw notInUse(name);
  console.log(`revoked ${name}`);
}

function notInUse(name: string): StartupError {
  return new StartupError(`no key named "${name}" is in use`);
}

/** `create` only warns of a wrong database, since a first key may be made before the gateway has run. */
async function withKeyStore<Result>(
  work: (store: ApiKeyStore) => Promise<Result>,
  onWrongDatabase: "refuse" | "warn" = "refuse",
): Promise<Result> {
  const options = await optionsFromEnvironment(2);
  const problem = await describeWrongDatabase(options, keysSchema.name);
  if (problem !== undefined) {
    if (onWrongDatabase === "refuse") throw new StartupError(problem);
    console.error(`warning: the gateway may never see this key: ${problem}`);
  }
  return withLocalDatabase(options, [keysSchema], (database) => work(createApiKeyStore(database)));
}
