"""The files of a small study."""

from roads import grid

BYPASS = (0, 24)


def town_files(folder):
    roads, trips = grid(2)
    trips |= {(0, 24): 40, (24, 0): 30}
    links = (
        f"{u},{v},{d['free_flow_time']},{d['capacity']},{d['length']}"
        for u, v, d in roads.edges(data=True)
    )
    texts = {
        "links": ["from,to,free_flow_time,capacity,length", *links],
        "am": ["origin,destination,trips", *(f"{o},{d},{2 * q}" for (o, d), q in trips.items())],
        "pm": ["origin,destination,trips", *(f"{d},{o},{q}" for (o, d), q in trips.items())],
        "bypass": ["from,to,free_flow_time,capacity,length", "0,24,4,80,3"],
        "toll": ["from,to,toll", "0,1,3"],
        "turns": ["from,via,to,penalty", "0,1,2,5", "0,5,10,5"],
    }
    for name, lines in texts.items():
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
