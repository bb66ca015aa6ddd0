import { CallerService, UserService } from "twotier/client";
import { defineService, invalidInput } from "twotier/server";
import { GreeterService } from "./gen/greeter/v1/greeter_pb.js";

export default defineService({
  name: "greeter",
  service: GreeterService,
  port: 8082,
  migrations: new URL("../migrations", import.meta.url),
  create({ database, client }) {
    const users = client(UserService);
    const caller = client(CallerService);
    return {
      async greet({ userId, url }, context) {
        if (userId === "") throw invalidInput({ field: "user_id", message: "is required" });
        // The context carries the request id, the trace and the deadline on. An error of either
        // service, such as "user not found", becomes this one's answer.
        const { user } = await users.getUser({ id: userId }, context);
        const { statusCode, callId } = await caller.callExternal({ url }, context);
        const message = `Hello, ${user?.fullName || user?.username}!`;
        // Unlike the caller's log, this row is written before the reply: a client can read it at
        // once, and in return a slow database is a slow greeting and a dead one a failed greeting.
        await database.query(
          "INSERT INTO greetings (call_id, user_id, message) VALUES ($1, $2, $3)",
          [callId, userId, message],
        );
        return { message, statusCode, callId };
      },
    };
  },
});
