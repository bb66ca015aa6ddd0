import { idempotencyMigration } from "../handlers/once.js";
import type { Schema } from "../postgres/migrator.js";
import type { ServiceDefinition } from "./define-service.js";

/** A service's own migrations, and the kit's that it has asked for. Undefined if it has no database. */
export async function schemaOf(definition: ServiceDefinition): Promise<Schema | undefined> {
  const { name, migrations: folder } = definition;
  const builtIn = [
    ...(definition.idempotency ? [idempotencyMigration(name)] : []),
    ...(definition.jobs ? [(await import("../jobs/schema.js")).jobsMigration(name)] : []),
  ];
  return folder === undefined && builtIn.length === 0 ? undefined : { name, folder, builtIn };
}
