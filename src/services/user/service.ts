import { UserService } from "../../gen/user/v1/user_pb.js";
import { defineService } from "../../kit/index.js";
import { createFeed } from "./domain/feed.js";
import { createMe } from "./domain/me.js";
import { createUsers } from "./domain/users.js";
import { userSettings } from "./settings.js";
import { createFeedStore } from "./store/feed-store.js";
import { startHousekeeping } from "./store/housekeeping.js";
import { createLinkStore } from "./store/link-store.js";
import { createUserStore } from "./store/user-store.js";

export default defineService({
  name: "user",
  service: UserService,
  migrations: new URL("../../../migrations/user", import.meta.url),
  settings: userSettings,
  create({ settings, database, logger, onStop }) {
    const feedStore = createFeedStore(database);
    onStop(startHousekeeping(database, feedStore, logger));

    const users = createUsers(createUserStore(database), createFeed({ store: feedStore, logger }));
    const me = createMe(createLinkStore(database), users, {
      linksVerifiedEmail: settings.USERS_LINK_VERIFIED_EMAIL === "true",
    });
    return { ...users, ...me };
  },
});
