import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { lab, labApi } from "../gateway/backends/lab.js";
import { clientOf, context } from "../kit/remote/client-of.js";
import { createAuthority } from "../support/certificates.js";
import { startGrpcServer } from "../support/grpc-server.js";
import { eventually } from "../support/wait.js";

test("a slow call on a TLS connection that the server is closing is not taken for a dead one", async () => {
  const ca = await createAuthority();
  onTestFinished(ca.remove);
  const { cert, key } = await ca.issue();
  const say = () => sleep(9000, { text: "late" });
  const server = await startGrpcServer(lab, { ...labApi, say }, { tls: { cert, key } });
  const { client } = await clientOf(server.url, { BACKEND_CA_FILE: ca.certFile });

  const call = client.say({}, context());
  await eventually(() => server.calls.length === 1);
  for (const session of server.sessions) session.close();
  expect((await call).text).toBe("late");
});
