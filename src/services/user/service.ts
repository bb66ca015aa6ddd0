import { UserService } from "../../gen/user/v1/user_pb.js";
import { defineService } from "../../kit/index.js";
import { createFeed } from "./domain/feed.js";
import { createUsers } from "./domain/users.js";
import { createFeedStore } from "./store/feed-store.js";
import { startHousekeeping } from "./store/housekeeping.js";
import { createUserStore } from "./store/user-store.js";

export default defineService({
  name: "user",
  service: UserService,
  migrations: new URL("../../../migrations/user", import.meta.url),
  create({ database, logger, onStop }) {
    const feedStore = createFeedStore(database);
    onStop(startHousekeeping(database, feedStore, logger));

    return createUsers(createUserStore(database), createFeed({ store: feedStore, logger }));
  },
});
