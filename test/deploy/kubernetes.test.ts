import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { appSettings } from "../../src/kit/app/settings.js";
import { readSettings } from "../../src/kit/core/settings.js";
import { CHECKOUT } from "../support/commands.js";
import { definitions } from "../support/settings.js";

// No cluster runs these. This keeps them in step with the code and with each other.

const read = (file: string) => readFileSync(join(CHECKOUT, "deploy/kubernetes", file), "utf8");
const objects = parse(read("kustomization.yaml")).resources.flatMap((file: string) =>
  parseAllDocuments(read(file)).map((document) => document.toJS()),
);
const find = (kind: RegExp, name: string) =>
  objects.find((object) => kind.test(object.kind) && object.metadata.name === name);

function workload(name: string) {
  const { spec } = find(/^(Deployment|StatefulSet)$/, name);
  const pod = spec.template.spec;
  const [container] = pod.containers;
  const env = Object.fromEntries(container.env.map(({ name, value }) => [name, value]));
  return { spec, pod, container, env, settings: { ...env, ...readSettings(appSettings, env) } };
}

test.for(["user", "caller", "gateway"])(
  "%s has real settings, its port, and time to drain",
  (name) => {
    const { spec, pod, container, env, settings } = workload(name);
    expect(Object.keys(definitions)).toEqual(expect.arrayContaining(Object.keys(env)));
    expect(container.args).toEqual([name]);
    expect(container.ports).toEqual([{ name: "http", containerPort: settings.PORT }]);
    expect(find(/^Service$/, name).spec).toMatchObject({
      selector: spec.template.metadata.labels,
      ports: [{ port: settings.PORT, targetPort: "http" }],
    });

    const delay = settings.SHUTDOWN_DELAY_MS / 1000;
    const { periodSeconds, failureThreshold, httpGet } = container.readinessProbe;
    expect(httpGet.path).toBe("/readyz");
    expect(delay).toBeGreaterThan(periodSeconds * failureThreshold);
    // The longest reply, and the caller's last inserts.
    expect(pod.terminationGracePeriodSeconds).toBeGreaterThan(delay + 30 + 5);
  },
);

test("the gateway names the services, and the policy lets it reach them", () => {
  const { settings, spec } = workload("gateway");
  for (const name of ["user", "caller"]) {
    const { hostname, port } = new URL(settings[`${name.toUpperCase()}_SERVICE_URL`]);
    const service = workload(name);
    expect(Number(port)).toBe(service.settings.PORT);
    expect(find(/^Service$/, hostname).spec).toMatchObject({
      clusterIP: "None",
      selector: service.spec.template.metadata.labels,
    });
  }
  expect(settings.INTERNAL_CIDRS).toBeUndefined();
  const policy = find(/^NetworkPolicy$/, "services-are-internal").spec;
  const guarded = ["user", "caller"].map(
    (name) => workload(name).spec.template.metadata.labels.app,
  );
  expect(policy.podSelector.matchExpressions[0].values).toEqual(guarded);
  expect(policy.ingress[0].from[0].podSelector.matchLabels).toEqual(spec.template.metadata.labels);
});

test("a pod labelled as a service is guarded as ours are, and may call them", () => {
  const ours = find(/^NetworkPolicy$/, "services-are-internal").spec;
  const podSelector = { matchLabels: { "twotier-service": "true" } };
  expect(find(/^NetworkPolicy$/, "own-services-are-internal").spec).toEqual({
    ...ours,
    podSelector,
  });
  expect(ours.ingress[0].from).toContainEqual({ podSelector });
});

test("each caller has a volume of its own at the image's DATA_DIR", () => {
  const { spec, container } = workload("caller");
  const mountPath = /DATA_DIR=(\S+)/.exec(readFileSync(join(CHECKOUT, "Dockerfile"), "utf8"))?.[1];
  const { name } = spec.volumeClaimTemplates[0].metadata;
  expect(container.volumeMounts).toEqual([{ name, mountPath }]);
});
