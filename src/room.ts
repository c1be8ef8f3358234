// `pgherald/room`: who is in a room, what they are doing, and the signals between them.

export { joinRoom, type Room, type RoomOptions, type RoomSignal } from "./room/join-room.ts";
export { liveMembers, type Member } from "./room/members.ts";
