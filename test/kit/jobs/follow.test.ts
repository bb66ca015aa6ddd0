import { expect, onTestFinished, test } from "vitest";
import { EventType, UserService } from "../../../src/gen/user/v1/user_pb.js";
import { invalidInput } from "../../../src/kit/index.js";
import { ask } from "../../support/http.js";
import { freePort } from "../../support/process.js";
import { startApp, untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";
import { newDatabase, startLab } from "./lab.js";

/** A database, and the means to start the user service and followers that copy its events. */
async function setUp() {
  const { url, query } = await newDatabase();
  await query("CREATE TABLE copied (n serial, what text)");
  const PORT = `${await freePort()}`;
  const USER_SERVICE_URL = `http://127.0.0.1:${PORT}`;
  const copy = (transaction, what) =>
    transaction.query("INSERT INTO copied (what) VALUES ($1)", [what]);
  const copied = async () =>
    (await query("SELECT what FROM copied ORDER BY n")).map(({ what }) => what);
  return {
    query,
    async startUsers() {
      const users = await startApp("user", { DATABASE_URL: url, PORT });
      onTestFinished(users.stop);
      await untilHealthy(users);
    },
    addUser: (name) =>
      ask(USER_SERVICE_URL, "/api/v1/users", { body: { username: name, email: `${name}@x` } }),
    startFollower: (afterCopy = (_id) => {}) =>
      startLab(url, {
        env: { USER_SERVICE_URL },
        prepare: ({ jobs }) =>
          jobs.follow("users", UserService.method.watchUsers, {
            async onEvent({ type, userId }, transaction) {
              if (type !== EventType.CREATED) return;
              await copy(transaction, userId);
              await afterCopy(userId);
            },
            onGap: (transaction) => copy(transaction, "gap"),
          }),
      }),
    expectCopied: (expected) => eventually(async () => expect(await copied()).toEqual(expected)),
  };
}

test("each event takes effect once, through a failing handler, a handover and an expired token", async () => {
  const { query, startUsers, addUser, startFollower, expectCopied } = await setUp();
  await startUsers();
  const handled = { first: [], second: [] };
  const first = await startFollower((id) => {
    // The feed rejects a bad token with the same code, and the two must not be confused.
    if (handled.first.push(id) === 1) throw invalidInput({ field: "x", message: "is wrong" });
  });
  // On a busy machine the start may not have waited long enough for the first token.
  await eventually(
    async () =>
      (await query("SELECT FROM twotier_lab_jobs.followers WHERE resume_token <> ''")).length > 0,
  );
  await query("TRUNCATE copied");
  const second = await startFollower((id) => handled.second.push(id));
  for (const name of ["ada", "bob"]) await addUser(name);
  await expectCopied(["usr_1", "usr_2"]);

  await first.stop();
  await addUser("cyd");
  await expectCopied(["usr_1", "usr_2", "usr_3"]);
  expect(handled).toEqual({ first: ["usr_1", "usr_1", "usr_2"], second: ["usr_3"] });

  await second.stop();
  await addUser("dan");
  await eventually(async () => (await query("SELECT FROM user_events")).length === 4);
  await query("UPDATE user_feed SET pruned_through = 4");
  await startFollower();
  await expectCopied(["usr_1", "usr_2", "usr_3", "gap"]);
  await addUser("eve");
  await expectCopied(["usr_1", "usr_2", "usr_3", "gap", "usr_5"]);
});

test("if the stream cannot be opened at the first start, onGap runs once it can", async () => {
  const { startUsers, addUser, startFollower, expectCopied } = await setUp();
  const follower = await startFollower();
  await eventually(() => follower.logs.some(({ msg }) => msg === "following failed"));
  await startUsers();
  await expectCopied(["gap"]);
  await addUser("ada");
  await expectCopied(["gap", "usr_1"]);
});

test("a handler that never returns does not block a shutdown, and its event is handled again", async () => {
  const { query, startUsers, addUser, startFollower, expectCopied } = await setUp();
  await startUsers();
  let isHanging = false;
  const first = await startFollower(() => new Promise(() => (isHanging = true)));
  await eventually(
    async () =>
      (await query("SELECT FROM twotier_lab_jobs.followers WHERE resume_token <> ''")).length > 0,
  );
  await query("TRUNCATE copied");
  await addUser("ada");
  await eventually(() => isHanging);
  await first.stop();
  await startFollower();
  await expectCopied(["usr_1"]);
});
