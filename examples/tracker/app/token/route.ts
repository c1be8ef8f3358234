// Gives the browser a token for the gateway, whose `grants` turn its `sub` into channels.
import { SignJWT } from "jose";
import { getSession } from "../session.ts";

export async function GET(): Promise<Response> {
  const { me } = await getSession();
  if (!me) return new Response("Sign in first.", { status: 401 });
  const token = await new SignJWT({ sub: me.id })
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime("15m")
    .sign(new TextEncoder().encode(process.env.HERALD_JWT_SECRET));
  return new Response(token, { headers: { "cache-control": "no-store" } });
}
