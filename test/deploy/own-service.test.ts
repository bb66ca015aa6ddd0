import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { testFolder } from "../local/stack.js";
import { CHECKOUT, run } from "../support/commands.js";
import { definitions } from "../support/settings.js";

const read = (file: string) => readFileSync(join(CHECKOUT, file), "utf8");
const objectsIn = (text: string) => parseAllDocuments(text).map((document) => document.toJS());
const [override, manifest] = [
  ...read("docs/guides/deploying-a-service.md").matchAll(/```yaml\n(.*?)```/gs),
].map(([, text]) => text);

test("the guide's compose override merges with the file, and uses real settings", async () => {
  const file = join(testFolder(), "override.yml");
  writeFileSync(file, override.replace("../notes", join(CHECKOUT, "templates/service")));
  const { stdout } = await run("docker-compose", [
    "-f",
    "docker-compose.yml",
    "-f",
    file,
    "config",
  ]);
  const { notes, gateway } = parse(stdout).services;
  expect(gateway.environment).toMatchObject({
    BACKEND_URLS: "http://notes:8080",
    USER_SERVICE_URL: notes.environment.USER_SERVICE_URL,
  });
  expect(definitions).toMatchObject(
    Object.fromEntries(Object.keys(notes.environment).map((name) => [name, {}])),
  );
  expect(read("templates/service/Dockerfile")).toContain("PORT=8080");
});

test("the guide's pods are under the network policy, and may call the user service", () => {
  const [deployment, service] = objectsIn(manifest);
  const { metadata, spec } = deployment.spec.template;
  const isChosenBy = (selector) =>
    selector?.matchLabels !== undefined &&
    Object.entries(selector.matchLabels).every(([key, value]) => metadata.labels[key] === value);
  const policies = objectsIn(read("deploy/kubernetes/network-policy.yaml")).map(
    (policy) => policy.spec,
  );
  expect(policies.filter(({ podSelector }) => isChosenBy(podSelector))).toHaveLength(1);
  const [{ ports, env }] = spec.containers;
  for (const { ingress } of policies) {
    expect(
      ingress[0].from.some(
        ({ podSelector, namespaceSelector }) => !namespaceSelector && isChosenBy(podSelector),
      ),
    ).toBe(true);
    expect(ingress[0].ports).toEqual([{ port: ports[0].name }]);
  }

  expect(service.spec.clusterIP).toBe("None");
  expect(isChosenBy({ matchLabels: service.spec.selector })).toBe(true);
  expect(Object.keys(definitions)).toEqual(expect.arrayContaining(env.map(({ name }) => name)));
  expect(read("deploy/kubernetes/gateway.yaml")).toContain(
    env.find(({ name }) => name === "USER_SERVICE_URL").value,
  );
});
