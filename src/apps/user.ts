import { repeat } from "../domain/repeat.js";
import { createFeed } from "../domain/user/feed.js";
import { createUsers } from "../domain/user/users.js";
import { UserService } from "../gen/user/v1/user_pb.js";
import { createFeedStore } from "../postgres/user-feed-store.js";
import { pruneUserTables } from "../postgres/user-housekeeping.js";
import { createUserStore } from "../postgres/user-store.js";
import { userRoutes } from "../rest/user-routes.js";
import { type AppOptions, type RunningApp, startApp } from "./app.js";
import { openDatabase } from "./open-database.js";
import { bothTiers } from "./service-parts.js";
import { requireSetting } from "./settings.js";

export function startUser(options: AppOptions): Promise<RunningApp> {
  return startApp("user-service", 8080, options, async (wiring) => {
    const { settings, logger, tracing, cleanup } = wiring;
    const database = await openDatabase(wiring, requireSetting(settings, "DATABASE_URL"), "user");
    const feedStore = createFeedStore(database);
    const users = createUsers(
      createUserStore(database, tracing?.tracer.isRecording),
      createFeed({ store: feedStore, logger }),
    );

    // Without a reader nobody else empties the outbox, and the first one would pay for all of it.
    const tidy = (): Promise<void> => feedStore.publish().then(() => pruneUserTables(database));
    cleanup.add(repeat({ name: "tidying the feed", everyMs: 5000, logger, run: tidy }));

    return { ...bothTiers(UserService, userRoutes, users), database, canServe: database.ping };
  });
}
