"""docs/room.md, run as it is written, with each machine on a host and in a home of its own."""

import re
from pathlib import Path

from rig import BIN, MIB, tree

ROOT = Path(__file__).parents[2]


def _blocks(heading):
    section = (ROOT / "docs/room.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return [block.splitlines() for block in re.findall(r"```sh\n(.*?)```", section, re.DOTALL)]


def _service(install_line):
    unit = (ROOT / install_line.split()[-1]).read_text()
    return re.search(r"ExecStart=(.*)", unit)[1].replace("%h", "~")


async def test_the_walk_through_leads_into_the_services(rig, lan):
    lab = lan(2)
    homes = [rig.folder, rig.folder / "pc-1", rig.folder / "pc-2"]
    for number, host in enumerate(lab.hosts):
        host.batch("ip", f"address add 192.168.1.{10 + number}/24 dev eth0")
    rig.add("week-1/intro.mp4", 3 * MIB), rig.add("week-1/notes.txt", 100)
    rig.env = {k: v for k, v in rig.env.items() if not k.startswith(("CODEDCACHE_", "XDG_"))}

    async def shell(machine, line):
        homes[machine].mkdir(exist_ok=True)
        env = {"HOME": str(homes[machine]), "PATH": f"{BIN}:{rig.env['PATH']}"}
        return await rig.start("/bin/sh", "-c", f"exec {line}", host=lab.hosts[machine], **env)

    ((serve,),), ((pair, run),) = _blocks("On the server"), _blocks("On each client")
    running = [await (await shell(0, serve)).says("Waiting for clients")]
    invite = (await (await shell(0, "cachesrv invite")).ends()).out.strip()
    for machine in 1, 2:
        await (await shell(machine, pair.replace("INVITE", invite))).ends()
        running.append(await shell(machine, run))
    for command in running[1:]:
        await command.says("up to date")

    film = (rig.library / "week-1/intro.mp4").read_bytes()
    (join,), (send, status) = _blocks("Press play, or send")
    await (
        await shell(1, "curl -fs --noproxy '*' -o ~/film 127.0.0.1:7743/files/week-1/intro.mp4")
    ).ends()
    assert (homes[1] / "film").read_bytes() == film
    await (await shell(2, join)).ends()
    assert (homes[2] / "Downloads/week-1/intro.mp4").read_bytes() == film
    await (await shell(0, send)).ends()
    assert [tree(home / "Inbox") == tree(rig.library) for home in homes[1:]] == [True, True]
    assert "100%" in (await (await shell(0, status)).ends()).out

    for command in reversed(running):
        await command.stop()
    (server_unit, _), (client_unit, _) = _blocks("Leave it running")
    await (await shell(0, _service(server_unit))).says("Waiting for clients")
    assert (await (await shell(0, "cachesrv invite")).ends()).out.strip() == invite
    service = await (await shell(1, _service(client_unit))).says("up to date")
    assert "Placing" not in service.err
