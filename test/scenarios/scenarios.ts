import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { allClients, type Client, personalClient, refusalOf } from "../support/clients.js";
import { startHttpServer } from "../support/http.js";
import { type Issuer, startIssuer } from "../support/issuer.js";
import { freePort } from "../support/process.js";
import { type Stack, startStack } from "../support/services.js";
import { eventually } from "../support/wait.js";

const RPC_CODE = {
  400: "InvalidArgument",
  403: "PermissionDenied",
  404: "NotFound",
  409: "AlreadyExists",
  412: "Aborted",
  502: "Unavailable",
  504: "DeadlineExceeded",
};

let serial = 0;
const newUser = (full_name = "") => ({
  username: `User${++serial}`,
  email: `User${serial}@Example.com`,
  full_name,
});

/** The one list of scenarios, for each of the named clients. `route` may put a pooler before the database. */
export function defineScenarios(names: string[], route?: (databaseUrl: string) => Promise<string>) {
  let stack: Stack;
  let target: Awaited<ReturnType<typeof startHttpServer>>;
  let issuer: Issuer;
  beforeAll(async () => {
    issuer = await startIssuer();
    const limits = { CALLER_TIMEOUT_MS: "1000", CALLER_MAX_BODY_BYTES: "1000" };
    stack = await startStack({ ...limits, ...issuer.env, PUBLIC_RPC: "true" }, route);
    target = await startHttpServer(({ url }, response) => {
      if (url === "/silent") return;
      if (url === "/moved") response.writeHead(302, { location: "/ok" }).end();
      else if (url === "/large") response.end("x".repeat(1001));
      else if (url === "/cut")
        response.writeHead(200, { "content-length": 100 }).write("x", () => response.destroy());
      else
        response
          .writeHead(url === "/missing" ? 404 : 200, { "content-type": "text/plain" })
          .end("hello");
    });
  });
  afterAll(async () => {
    await Promise.all([target.stop(), issuer.stop()]);
    await stack.stop();
  });

  describe.each(names)("%s", (name) => {
    let client: Client;
    beforeAll(() => {
      client = allClients(stack)[name];
    });
    const create = async (fields: object = newUser()) =>
      (await client.call("CreateUser", fields)).user;
    const get = async (id: string) => (await client.call("GetUser", { id })).user;
    const update = async (request: object) => (await client.call("UpdateUser", request)).user;
    const ids = async (filter: object) =>
      (await client.call("ListUsers", filter)).users.map(({ id }) => id);

    async function refused(
      rpc: string,
      request: object,
      status: keyof typeof RPC_CODE,
      message = "",
      code = RPC_CODE[status],
    ) {
      const refusal = await refusalOf(client.call(rpc, request));
      expect(refusal.status).toBe(client.isRest ? status : code);
      expect(refusal.message.slice(0, message.length)).toBe(message);
      return refusal;
    }

    test("creates, reads, updates and deletes a user", async () => {
      const fields = newUser("Ada Lovelace");
      const user = await create(fields);
      expect(user).toEqual({
        ...fields,
        id: expect.stringMatching(/^usr_\d+$/),
        created_at: user.updated_at,
        updated_at: expect.any(Number),
        etag: expect.any(String),
      });
      expect(Math.abs(user.created_at - Date.now() / 1000)).toBeLessThan(600);
      expect(await get(user.id)).toEqual(user);

      const updated = await update({ id: user.id, username: "", full_name: "Ada King" });
      expect(updated).toMatchObject({
        ...fields,
        full_name: "Ada King",
        created_at: user.created_at,
      });
      expect(await client.call("DeleteUser", { id: user.id })).toEqual({ success: true });
      for (const rpc of ["GetUser", "UpdateUser", "DeleteUser"]) {
        expect((await refused(rpc, { id: user.id }, 404, "user not found")).reason).toBe(
          "USER_NOT_FOUND",
        );
      }
    });

    test.each([
      "usr_0",
      "usr_01",
      "1",
      "usr_99999999999999999999",
      "usr_1 ",
      "'; --",
      "a\0b",
      "é/%",
      "x".repeat(3000),
    ])("finds no user with a strange id (%#)", (id) =>
      refused("GetUser", { id }, 404, "user not found"),
    );

    test("trims text, stores it composed and keeps its script and case", async () => {
      const user = await create({
        username: ` Ju\u0308rgen${++serial}\t`,
        email: ` 李${serial}@例え.jp `,
        full_name: `"Ο'Νήλ" <b>\\ 👩‍🔬`,
      });
      expect(await get(user.id)).toMatchObject({
        username: `J\u00fcrgen${serial}`,
        email: `李${serial}@例え.jp`,
        full_name: `"Ο'Νήλ" <b>\\ 👩‍🔬`,
      });
    });

    test("names every field that is wrong, and takes texts at their limits", async () => {
      const cases: [object, string[]][] = [
        [{}, ["username", "email"]],
        [{ ...newUser(), username: " \u200b " }, ["username"]],
        [{ ...newUser(), username: "a\0b", full_name: "a\nb" }, ["username", "full_name"]],
        [
          { username: "x".repeat(65), email: `${"é".repeat(127)}@x`, full_name: "x".repeat(257) },
          ["username", "email", "full_name"],
        ],
        ...["ada", "@example.com", "ada@"].map((email): [object, string[]] => [
          { ...newUser(), email },
          ["email"],
        ]),
      ];
      for (const [request, fields] of cases) {
        expect((await refused("CreateUser", request, 400, "invalid input")).fields).toEqual(fields);
      }
      const tag = `${++serial}`.padStart(6, "0");
      const longest = {
        username: tag + "😀".repeat(58),
        email: `${tag}@${"x".repeat(247)}`,
        full_name: "𝒜".repeat(256),
      };
      expect(await create(longest)).toMatchObject(longest);
    });

    test("keeps usernames and emails unique in any case and form, and finds them in any", async () => {
      const n = ++serial;
      const user = await create({ username: `M\u00fcller${n}`, email: `Ada${n}@Example.com` });
      const variants = { username: `MU\u0308L\u200bLER${n}`, email: `ada${n}@example.com` };
      const other = await create();
      for (const [field, value] of Object.entries(variants)) {
        expect(
          (
            await refused(
              "CreateUser",
              { ...newUser(), [field]: value },
              409,
              "user already exists",
            )
          ).fields,
        ).toEqual([field]);
        expect(
          (await refused("UpdateUser", { id: other.id, full_name: "New", [field]: value }, 409))
            .fields,
        ).toEqual([field]);
        expect(await ids({ [field]: value })).toEqual([user.id]);
      }
      expect(await get(other.id)).toEqual(other);
      expect((await update({ id: user.id, email: variants.email })).email).toBe(variants.email);
    });

    test("lets one of twenty parallel creates of an email win", async () => {
      const { email } = newUser();
      const results = await Promise.allSettled(
        Array.from({ length: 20 }, () => create({ ...newUser(), email })),
      );
      const losers = results.flatMap((result) =>
        result.status === "rejected" ? result.reason.reason : [],
      );
      expect(losers).toEqual(Array(19).fill("USER_EXISTS"));
    });

    test("never uses an id twice", async () => {
      const [first, second] = [await create(), await create()];
      await client.call("DeleteUser", { id: first.id });
      expect([first.id, second.id]).not.toContain((await create()).id);
      expect(await get(second.id)).toEqual(second);
    });

    test("pages in id order, and refuses a damaged or misplaced token", async () => {
      const query = `page-${++serial}-`;
      const made = [];
      for (let count = 0; count < 4; count++) made.push((await create(newUser(query))).id);
      const first = await client.call("ListUsers", { query, page_size: 2 });
      const page_token = first.next_page_token;
      const second = await client.call("ListUsers", { query, page_size: 2, page_token });
      expect([...first.users, ...second.users].map(({ id }) => id)).toEqual(made);
      expect(second.next_page_token).toBe("");
      for (const request of [
        { page_token },
        { query, page_token: page_token.slice(1) },
        { page_token: "2" },
      ]) {
        expect((await refused("ListUsers", request, 400)).fields).toEqual(["page_token"]);
      }
      expect(await client.call("ListUsers", { query: "nobody has this" })).toEqual({
        users: [],
        next_page_token: "",
      });
    });

    test("searches literally", async () => {
      const n = ++serial;
      const [percent, underscore, slash] = [
        await create(newUser(`${n}q%Ж`)),
        await create(newUser(`${n}q_Ж`)),
        await create(newUser(`${n}q\\Ж`)),
      ];
      expect(await ids({ query: `${n}Q%ж` })).toEqual([percent.id]);
      expect(await ids({ search: `ж ${n}Ｑ%` })).toEqual([percent.id]);
      expect(await ids({ query: `${n}q_ж` })).toEqual([underscore.id]);
      expect(await ids({ query: `${n}q\\` })).toEqual([slash.id]);
      expect(await ids({ query: slash.email.slice(0, -3) })).toEqual([slash.id]);
      expect((await refused("ListUsers", { query: "a\0b" }, 400)).fields).toEqual(["query"]);
    });

    test("lets one of two writes with the same etag win", async () => {
      const { id, etag } = await create();
      expect((await update({ id, etag })).etag).toBe(etag);
      const results = await Promise.allSettled(
        ["A", "B"].map((full_name) => update({ id, etag, full_name })),
      );
      expect(
        results.flatMap((result) => (result.status === "rejected" ? result.reason.reason : [])),
      ).toEqual(["ETAG_MISMATCH"]);
      await refused("DeleteUser", { id, etag }, 412);
      await refused("UpdateUser", { id, etag }, 412);
      await refused("UpdateUser", { id, etag: (await create()).etag }, 412);
      await client.call("DeleteUser", { id, etag: (await get(id)).etag });
      await refused("DeleteUser", { id, etag }, 404);
    });

    test("clears the full name through a mask, but no required field", async () => {
      const user = await create(newUser("Ada"));
      expect(
        await update({ id: user.id, email: "ignored@x", update_mask: "fullName" }),
      ).toMatchObject({ email: user.email, full_name: "" });
      expect(
        (await refused("UpdateUser", { id: user.id, update_mask: "email" }, 400)).fields,
      ).toEqual(["email"]);
      await refused("UpdateUser", { id: user.id, update_mask: "password" }, 400);
    });

    test("creates once under an idempotency key", async () => {
      const request = { ...newUser(), request_id: `key-${serial}` };
      const users = await Promise.all(Array.from({ length: 8 }, () => create(request)));
      expect(users).toEqual(Array(8).fill(users[0]));
      expect((await refused("CreateUser", { ...request, full_name: "Other" }, 400)).reason).toBe(
        "IDEMPOTENCY_KEY_REUSED",
      );
      await refused("CreateUser", { ...newUser(), request_id: "k".repeat(256) }, 400);
      await client.call("DeleteUser", { id: users[0].id });
      await refused("CreateUser", request, 404);
    });

    test("reads a batch in the order asked", async () => {
      const [a, b] = [await create(), await create()];
      expect(await client.call("BatchGetUsers", { ids: [b.id, "nobody", a.id, b.id] })).toEqual({
        users: [b, a, b],
        missing_ids: ["nobody"],
      });
      const many = Array.from({ length: 1000 }, (_, index) => `usr_${9_000_000_000 + index}`);
      expect((await client.call("BatchGetUsers", { ids: many })).missing_ids).toEqual(many);
      expect((await refused("BatchGetUsers", { ids: [...many, a.id] }, 400)).fields).toEqual([
        "ids",
      ]);
    });

    test("follows changes, and resumes from a token", async () => {
      const stop = new AbortController();
      const open = (token: string) => client.watch(token, stop.signal)[Symbol.asyncIterator]();
      const live = open("");
      expect((await live.next()).value).toMatchObject({ type: "checkpoint", user_id: "" });
      const { id } = await create();
      await update({ id, full_name: "Changed" });
      await client.call("DeleteUser", { id });
      const events = [];
      for (const type of ["created", "updated", "deleted"]) {
        events.push((await live.next()).value);
        expect(events.at(-1)).toEqual({ type, user_id: id, resume_token: expect.any(String) });
      }
      const resumed = open(events[0].resume_token);
      expect((await resumed.next()).value).toMatchObject({
        type: "checkpoint",
        resume_token: events[0].resume_token,
      });
      expect((await resumed.next()).value).toEqual(events[1]);
      expect((await refusalOf(open("damaged").next())).fields).toEqual(["resume_token"]);
      stop.abort();
    });

    // Only the gateway knows who is calling.
    test.runIf(name.includes("gateway"))(
      "lets a person sign up, and read, change and delete their own user",
      async () => {
        const { username, email } = newUser();
        const claims = { sub: username, preferred_username: username, email, name: "Ada" };
        const token = await issuer.bearer({ ...claims, scope: "users:self" });
        const person = personalClient(name, stack.gateway.url, token);
        const reasonOf = async (rpc: string, request = {}) =>
          (await refusalOf(person.call(rpc, request))).reason;
        const stop = new AbortController();
        const feed = client.watch("", stop.signal)[Symbol.asyncIterator]();
        await feed.next();
        for (const rpc of ["GetMe", "UpdateMe", "DeleteMe"])
          expect(await reasonOf(rpc)).toBe("USER_NOT_FOUND");

        const { user, created } = await person.call("SignUp");
        expect([user, created]).toMatchObject([{ username, email, full_name: "Ada" }, true]);
        expect(await person.call("SignUp", { full_name: "Other" })).toEqual({
          user,
          created: false,
        });
        expect(await person.call("GetMe")).toEqual({ user: await get(user.id) });
        expect(await reasonOf("GetUser", { id: user.id })).toBe("MISSING_SCOPE");

        const changed = await person.call("UpdateMe", { full_name: "Ada King", etag: user.etag });
        expect(changed.user).toMatchObject({ id: user.id, username, full_name: "Ada King" });
        for (const rpc of ["UpdateMe", "DeleteMe"])
          expect(await reasonOf(rpc, { etag: user.etag })).toBe("ETAG_MISMATCH");
        await person.call("DeleteMe", { etag: changed.user.etag });

        const types = [];
        while (types.at(-1) !== "deleted") {
          const { value } = await feed.next();
          if (value.user_id === user.id) types.push(value.type);
        }
        stop.abort();
        expect(types).toEqual(["created", "updated", "deleted"]);
        const again = await person.call("SignUp");
        expect([again.created, again.user.id === user.id]).toEqual([true, false]);
      },
    );

    test("calls a URL, reports any status as success, and logs the call", async () => {
      expect(await client.call("CallExternal", { url: `${target.url}/missing` })).toMatchObject({
        status_code: 404,
        body_length: 5,
      });
      const url = `${target.url}/moved`;
      const reply = await client.call("CallExternal", { url });
      expect(reply).toMatchObject({
        status_code: 200,
        body_length: 5,
        redirect_count: 1,
        final_url: `${target.url}/ok`,
        content_type: "text/plain",
      });

      const { call } = await eventually(() => client.call("GetCall", { id: reply.call_id }));
      expect(call).toMatchObject({ ...reply, id: reply.call_id, url });
      expect(
        (await client.call("ListCalls", { page_size: 1, failed: false, host: "127.0.0.1" })).calls,
      ).toEqual([call]);
      const rows = await stack.database.query(
        "SELECT url, status_code, body_length FROM call_logs WHERE id = $1",
        [reply.call_id],
      );
      expect(rows).toEqual([{ url, status_code: 200, body_length: 5 }]);
      await refused("GetCall", { id: "nothing" }, 404);
    });

    test("tells the ways a call fails apart", async () => {
      const call = (url: string, ...rest: [keyof typeof RPC_CODE, string?, string?]) =>
        refused("CallExternal", { url }, ...rest);
      for (const url of ["", "/relative", "ftp://127.0.0.1/"]) await call(url, 400, "invalid URL");
      await call(`http://127.0.0.1:${await freePort()}/`, 502, "call failed");
      await call(`${target.url}/cut`, 502, "read response", "Internal");
      expect((await call(`${target.url}/large`, 502, "", "ResourceExhausted")).message).toContain(
        "CALLER_MAX_BODY_BYTES",
      );
      expect((await call(target.url.replace("127.0.0.1", "127.0.0.2"), 403)).message).toContain(
        "CALLER_ALLOW_CIDRS",
      );
      await call(`${target.url}/silent`, 504);
    });
  });
}
