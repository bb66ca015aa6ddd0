import { create } from "@bufbuild/protobuf";
import { DeleteUserRequestSchema, UpdateUserRequestSchema } from "../../../gen/user/v1/user_pb.js";
import { type Auth, DomainError, type RequestContext } from "../../../kit/index.js";
import type { UserApi } from "./api.js";
import { userExists } from "./errors.js";
import { cleanFields, problemWithCharacters, userFields } from "./fields.js";
import { publicIdOf, toUser } from "./identity.js";
import type { LinkStore, Person } from "./link-store.js";

const SCOPE = "users:self";

export type MeApi = Pick<UserApi, "signUp" | "getMe" | "updateMe" | "deleteMe">;

/** The methods by which people manage their own user. */
export function createMe(
  links: LinkStore,
  users: Pick<UserApi, "updateUser" | "deleteUser">,
  { linksVerifiedEmail }: { readonly linksVerifiedEmail: boolean },
): MeApi {
  /** A link never moves and an id is never reused, so the id is still the person's when it is used. */
  async function idToChange(context: RequestContext): Promise<string> {
    const user = await links.userToChange(personOf(requireScope(context)));
    if (user === undefined) throw notSignedUp();
    return publicIdOf(user.id);
  }

  return {
    async signUp(request, context) {
      const auth = requireScope(context);
      const email = textClaim(auth, "email");
      const mayLink = linksVerifiedEmail && auth.claims.email_verified === true;
      const result = await links.signUp({
        person: personOf(auth),
        emailToLink: mayLink && problemWithCharacters(email) === undefined ? email : undefined,
        newUser: () =>
          cleanFields(userFields, {
            username: request.username || textClaim(auth, "preferred_username"),
            email: email || request.email,
            fullName: request.fullName || textClaim(auth, "name"),
          }),
      });
      if ("taken" in result) throw userExists(result);
      return { user: toUser(result.user), created: result.created };
    },

    // The gateway checks this route's scope. Other services may call it with any token's context.
    async getMe(_request, context) {
      const user = await links.userOf(personOf(requireAuth(context)));
      if (user === undefined) throw notSignedUp();
      return { user: toUser(user) };
    },

    async updateMe({ username, email, fullName, etag, updateMask }, context) {
      const fields = { id: await idToChange(context), username, email, fullName, etag, updateMask };
      const { user } = await users.updateUser(create(UpdateUserRequestSchema, fields), context);
      return { user };
    },

    async deleteMe({ etag }, context) {
      const id = await idToChange(context);
      await users.deleteUser(create(DeleteUserRequestSchema, { id, etag }), context);
      return {};
    },
  };
}

function requireAuth({ auth }: RequestContext): Auth {
  if (auth !== undefined) return auth;
  const message = "this method needs a JWT, sent through a gateway of version 0.3 or later";
  throw new DomainError("unauthenticated", "NO_CREDENTIAL", message);
}

/** Another service could pass on a context whose token was not meant for changing the profile. */
function requireScope(context: RequestContext): Auth {
  const auth = requireAuth(context);
  if (auth.hasScope(SCOPE)) return auth;
  const message = `the credential lacks the scope ${SCOPE}`;
  throw new DomainError("permission_denied", "MISSING_SCOPE", message);
}

function personOf({ issuer, subject }: Auth): Person {
  // PostgreSQL rejects a NUL, and would store all lone surrogates as the same character.
  if (issuer && subject && problemWithCharacters(subject) === undefined) return { issuer, subject };
  const message = "this method needs a JWT whose sub claim is printable text; an API key has none";
  throw new DomainError("permission_denied", "NOT_A_PERSON", message);
}

/** A claim that is missing or is not text counts as empty. */
function textClaim({ claims }: Auth, name: string): string {
  const value = claims[name];
  return typeof value === "string" ? value : "";
}

function notSignedUp(): DomainError {
  return new DomainError("not_found", "USER_NOT_FOUND", "user not found; sign up first");
}
