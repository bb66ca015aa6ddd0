import { UserService } from "../../gen/user/v1/user_pb.js";
import { defineService, repeat } from "../../kit/index.js";
import { createFeed } from "./domain/feed.js";
import { createUsers } from "./domain/users.js";
import { createFeedStore } from "./store/feed-store.js";
import { pruneUserTables } from "./store/housekeeping.js";
import { createUserStore } from "./store/user-store.js";

export default defineService({
  name: "user",
  service: UserService,
  migrations: new URL("../../../migrations/user", import.meta.url),
  create({ database, logger, tracer, onStop }) {
    const feedStore = createFeedStore(database);

    // Feed readers publish the outbox as they poll. Publish here too, so that it stays small while
    // there are none.
    const tidy = (): Promise<void> => feedStore.publish().then(() => pruneUserTables(database));
    onStop(repeat({ name: "tidying the feed", everyMs: 5000, logger, run: tidy }));

    return createUsers(
      createUserStore(database, tracer?.isRecording),
      createFeed({ store: feedStore, logger }),
    );
  },
});
