import { expect, onTestFinished, test } from "vitest";
import { RequestContext } from "../../../src/kit/core/context.js";
import { canceled } from "../../../src/kit/core/errors.js";
import { migrate } from "../../../src/kit/postgres/migrator.js";
import { createFeed } from "../../../src/services/user/domain/feed.js";
import { createFeedStore } from "../../../src/services/user/store/feed-store.js";
import { site } from "../../kit/postgres/migration-fixtures.js";
import { schemas } from "../../support/schemas.js";

const publish = (...users: number[]) =>
  `INSERT INTO user_outbox (type, user_id) SELECT 'created', unnest('{${users}}'::int[]);
   SELECT publish_user_events(100);`;
// The database as it was after its first event.
const RESTORE = "UPDATE user_feed SET head = 1; DELETE FROM user_events WHERE position > 1;";
const RENEW = "UPDATE user_feed SET id = gen_random_uuid();";

async function feedSite() {
  const at = await site();
  await migrate(at.pool(), schemas.user);
  const context = new RequestContext("test");
  onTestFinished(() => context.cancel(canceled()));
  function replica() {
    const watch = createFeed({ store: createFeedStore(at.pool()), logger: at.logger });
    return async (resumeToken = "") => {
      const stream = watch({ resumeToken }, context)[Symbol.asyncIterator]();
      await stream.next();
      return async () => (await stream.next()).value;
    };
  }
  return { at, replica };
}

test.each([
  ["with the documented step", RESTORE + RENEW],
  ["with that step, and as many new events", RESTORE + RENEW + publish(7, 8)],
  ["without that step", RESTORE],
  ["without it, and with the same ids given out again", RESTORE + publish(2, 3)],
  ["without it, and with more new events", RESTORE + publish(7, 8, 9)],
])("after a restore %s, old streams fail and new ones are right", async (_, restore) => {
  const { at, replica } = await feedSite();
  const open = replica();
  const old = await open();
  await at.query(publish(1, 2, 3));
  const seen = [await old(), await old(), await old()];

  await at.query(restore);
  await expect(old()).rejects.toMatchObject({ reason: "RESUME_TOKEN_EXPIRED" });
  const fresh = await open();
  await at.query(publish(20, 21, 22));
  const users = [await fresh(), await fresh(), await fresh()].map(({ userId }) => userId);
  expect(users).toEqual(["usr_20", "usr_21", "usr_22"]);
  for (const reopen of [open, replica()]) {
    await expect(reopen(seen[2].resumeToken)).rejects.toMatchObject({ code: "invalid_argument" });
  }
});

test("replicas that publish at the same time never take each other for a restore", async () => {
  const { at } = await feedSite();
  const stores = [1, 2, 3].map(() => createFeedStore(at.pool()));
  const writer = at.pool();
  const ids = new Set();
  for (let round = 0; round < 50; round++) {
    const write = writer.query("INSERT INTO user_outbox (type, user_id) VALUES ('created', 1)");
    const states = await Promise.all([...stores, ...stores].map((store) => store.publish()));
    for (const { id } of states) ids.add(id);
    await write;
  }
  expect(ids.size).toBe(1);
});

test("in the middle of a restore the feed is unavailable", async () => {
  const { at, replica } = await feedSite();
  await at.query("DELETE FROM user_feed");
  await expect(replica()()).rejects.toMatchObject({ code: "unavailable" });
});
