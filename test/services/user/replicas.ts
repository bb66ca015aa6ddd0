import { readdirSync } from "node:fs";
import { expect } from "vitest";
import { startApp, untilHealthy } from "../../support/services.js";

export async function expectReplicasToMigrateOnce(
  database: { query(sql: string): Promise<object[]> },
  url: string,
) {
  const replicas = await Promise.all(
    (["user", "user", "caller", "caller"] as const).map((name) =>
      startApp(name, { DATABASE_URL: url }),
    ),
  );
  try {
    await untilHealthy(...replicas);
    const logs = replicas.flatMap((replica) => replica.logs);
    expect(logs.filter(({ level }) => level === "warn" || level === "error")).toEqual([]);
    const files = ["user", "caller"].map((schema) =>
      readdirSync(new URL(`../../../migrations/${schema}`, import.meta.url)).filter((name) =>
        name.endsWith(".sql"),
      ),
    );
    expect(logs.flatMap(({ applied }) => applied ?? []).sort()).toEqual(files.flat().sort());
    expect(await database.query("SELECT name FROM twotier_user_migrations ORDER BY name")).toEqual(
      files[0].map((name) => ({ name })),
    );
  } finally {
    await Promise.all(replicas.map((replica) => replica.stop()));
  }
}
