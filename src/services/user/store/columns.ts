/** The select list that gives a UserRecord. */
export const USER_COLUMNS = `id, username, email, full_name AS "fullName", version,
  floor(date_part('epoch', created_at)) AS "createdAt",
  floor(date_part('epoch', updated_at)) AS "updatedAt"`;
