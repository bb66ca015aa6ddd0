// The services of the job fault tests. LAB_NAME says which: `source` adds jobs for itself and for
// `target`. Each attempt writes a row to `deliveries`, and each effect one to `effects`.
import { setTimeout as sleep } from "node:timers/promises";
import { createFileRegistry, fromJsonString } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { EventType, UserService } from "../../../dist/gen/user/v1/user_pb.js";
import { DomainError, defineService } from "../../../dist/kit/index.js";

const { LAB_NAME, LAB_PROTO, LAB_SCHEDULE, TARGET_SERVICE_URL, USER_SERVICE_URL } = process.env;
const registry = createFileRegistry(fromJsonString(FileDescriptorSetSchema, LAB_PROTO));
const [Source, Target] = ["Source", "Target"].map((name) =>
  registry.getService(`lab.v1.${name}Service`),
);
let hangsLeft = Number(process.env.LAB_FOLLOWER_HANGS ?? 0);
const isSource = LAB_NAME === "source";
const service = isSource ? Source : Target;

export default defineService({
  name: LAB_NAME,
  service,
  jobs: isSource,
  idempotency: true,
  create({ database, once, jobs }) {
    const record = (on, table, kind, text) =>
      on.query(`INSERT INTO ${table} (kind, text) VALUES ($1, $2)`, [kind, text]);
    if (LAB_SCHEDULE) jobs.schedule("tick", LAB_SCHEDULE, Source.method.work, { text: "tick" });
    if (USER_SERVICE_URL)
      jobs.follow("users", UserService.method.watchUsers, {
        async onEvent({ type, userId }, transaction) {
          if (type !== EventType.CREATED) return;
          await record(transaction, "effects", "followed", userId);
          if (hangsLeft-- > 0) await new Promise(() => {});
        },
      });

    return {
      submit: (request, context) =>
        once(Source.method.submit, request, context, async (transaction) => {
          const { text } = request;
          await record(transaction, "effects", "submitted", text);
          await jobs.add(Source.method.work, { text }, { transaction });
          if (TARGET_SERVICE_URL) await jobs.add(Target.method.work, { text }, { transaction });
          if (text.startsWith("rollback")) throw new DomainError("aborted", "ROLLED_BACK", "no");
          return {};
        }),
      async work(request, context) {
        const { text } = request;
        await record(database, "deliveries", LAB_NAME, text);
        const [{ count }] = await database.query(
          "SELECT count(*)::int FROM deliveries WHERE text = $1 AND kind = $2",
          [text, LAB_NAME],
        );
        if (text === "hangs once" && count === 1) await new Promise(() => {});
        if (text === "fails once" && count === 1)
          throw new DomainError("not_found", "GONE", "gone");
        const reply = await once(service.method.work, request, context, async (transaction) => {
          await record(transaction, "effects", LAB_NAME, text);
          return {};
        });
        // A crash in this pause repeats a job that has already taken effect.
        await sleep(40);
        return reply;
      },
    };
  },
});
