import { spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { measuresOf } from "../../../src/services/caller/metrics.js";
import { findTool } from "../../support/tools.js";
import { temporaryFolder } from "./harness.js";

const promtool = findTool("promtool");

test.skipIf(promtool === undefined)("the alert fires for a lasting block, not a brief one", () => {
  const name = "twotier_journal_blocked";
  const series = (instance: string, minutes: boolean[]) => ({
    series: `${name}{instance="${instance}"}`,
    values: minutes
      .map((blocked) =>
        measuresOf(() => ({ blocked }))
          .find((one) => one.name === name)
          .read(),
      )
      .join(" "),
  });
  const firing =
    'count by (instance) (ALERTS{alertname="TwotierJournalBlocked",alertstate="firing"})';
  const file = join(temporaryFolder(), "test.json");
  const scenario = {
    interval: "1m",
    input_series: [series("lasting", [true, true, true]), series("brief", [true, false, true])],
    promql_expr_test: [
      {
        expr: firing,
        eval_time: "2m",
        exp_samples: [{ labels: '{instance="lasting"}', value: 1 }],
      },
    ],
  };
  const rules = resolve("deploy/prometheus/alerts.yml");
  writeFileSync(file, JSON.stringify({ rule_files: [rules], tests: [scenario] }));
  const result = spawnSync(promtool as string, ["test", "rules", file], { encoding: "utf8" });
  expect(result, result.stderr).toMatchObject({ status: 0 });
});
