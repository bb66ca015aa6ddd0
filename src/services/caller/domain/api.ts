import type { CallerService } from "../../../gen/caller/v1/caller_pb.js";
import type { Api } from "../../../kit/index.js";

export type CallerApi = Api<typeof CallerService>;
