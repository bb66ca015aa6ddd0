import { idempotencyMigration } from "../handlers/once.js";
import type { Schema } from "../postgres/migrator.js";
import type { ServiceDefinition } from "./define-service.js";

/**
 * Returns a service's own migrations together with those that `idempotency` and `jobs` need, or
 * undefined if the service has no database.
 */
export async function schemaOf(definition: ServiceDefinition): Promise<Schema | undefined> {
  const { name, migrations: folder } = definition;
  const builtIn = [
    ...(definition.idempotency ? [idempotencyMigration(name)] : []),
    ...(definition.jobs ? [(await import("../jobs/schema.js")).jobsMigration(name)] : []),
  ];
  return folder === undefined && builtIn.length === 0 ? undefined : { name, folder, builtIn };
}
