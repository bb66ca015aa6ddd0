import type { UserService } from "../../../gen/user/v1/user_pb.js";
import type { Api } from "../../../kit/index.js";

export type UserApi = Api<typeof UserService>;
