"""Picks matched to stations and screened. A pick that cannot be used keeps its row and gets a reason."""

from collections import defaultdict

import numpy as np
import pandas as pd

from bayesatten.location.geodesy import earth_centred_km, to_local
from bayesatten.location.priors import LocationPriors

_FIRST_ARRIVAL = r"^[IE]?([PS])[GNB1*]?$"
_SAME_PLACE_KM, _ASTRAY_KM = 0.02, 2000.0
_CODES = ["network", "station", "location", "channel"]
_PLACE = ["latitude", "longitude", "station_depth_km"]


def screen_picks(
    picks: pd.DataFrame, stations: pd.DataFrame, terms: pd.DataFrame | None, priors: LocationPriors
) -> pd.DataFrame:
    """Return the picks with their stations' places, their terms and a `reason`, empty for those to use.

    The tables are those of `bayesatten.io`. Events keep their order; an event's picks are put in order of
    time, so that no result depends on the order of rows.
    """
    table = picks.assign(order=pd.factorize(picks["event"])[0], label=picks["phase"], reason="")
    table = table.sort_values(["order", "time", *_CODES, "label"], ignore_index=True).drop(columns="order")

    def leave_out(rows: pd.Series | np.ndarray, reason: str | pd.Series) -> None:
        table["reason"] = table["reason"].mask(rows & (table["reason"] == ""), reason)

    labels = pd.Series(table["label"].unique(), dtype=str)
    waves = labels.str.strip().str.upper().str.extract(_FIRST_ARRIVAL)[0]
    wave = table["label"].map(dict(zip(labels, waves, strict=True)))
    table["phase"] = wave.fillna(table["label"])
    leave_out(wave.isna(), "unknown phase")
    leave_out(table["time"].isna(), "no time")
    leave_out(np.isinf(table["sigma_s"]), "zero weight")
    table["sigma_s"] = table["sigma_s"].where(table["sigma_s"] > 0, priors.pick_sigma_s)

    place, fault = _places(table, stations)
    table[_PLACE] = place
    leave_out(fault != "", fault)
    table["site"] = _site_names(table)
    leave_out(_is_astray(table), f"station over {_ASTRAY_KM:.0f} km from the others")

    # Of several picks of one wave, the first arrival is the one that is modelled.
    key = ["event", "site", "phase"]
    usable = table[table["reason"] == ""]
    earliest = usable.groupby(key)["time"].transform("min")
    later_phase = usable["label"] != usable.groupby(key)["label"].transform("first")
    ranked = usable.assign(later=later_phase & (usable["time"] > earliest)).sort_values(
        ["later", "sigma_s", "time"]
    )
    leave_out(ranked.duplicated(key).reindex(table.index, fill_value=False), "duplicate pick")

    usable = table[table["reason"] == ""]
    pair = usable.groupby(["event", "site"])
    both = pair["phase"].transform("size") == 2
    backwards = (pair["phase"].transform("first") == "S") | (pair["time"].transform("nunique") == 1)
    leave_out((both & backwards).reindex(table.index, fill_value=False), "S before P")

    table["term_s"] = 0.0 if terms is None else _terms(table, terms)
    return table


def describe_left_out(table: pd.DataFrame) -> list[str]:
    """Return a sentence for each reason that picks were left out for, naming the first few."""
    sentences = []
    for reason, rows in table[table["reason"] != ""].groupby("reason"):
        names = rows["site"]
        if not str(reason).startswith("station"):
            names = rows["label"] + " at " + rows["site"] + " for event " + rows["event"]
        count = f"{len(rows)} pick was" if len(rows) == 1 else f"{len(rows)} picks were"
        sentences.append(f"{count} left out ({reason}): {first_few(names.unique())}.")
    return sentences


def first_few(names: np.ndarray | list[str], most: int = 8, separator: str = ", ") -> str:
    """List some names, and count the rest."""
    return separator.join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _site_names(table: pd.DataFrame) -> pd.Series:
    """A station's code, with its network's in front where two networks share it."""
    networks = table["network"].where(table["network"] != "").groupby(table["station"]).transform("nunique")
    shared = (networks > 1) & (table["network"] != "")
    return table["station"].mask(shared, table["network"] + "." + table["station"])


def _is_astray(table: pd.DataFrame) -> pd.Series:
    """Find the stations far from most of an event's, as one is whose longitude has lost its sign."""
    position = pd.DataFrame(earth_centred_km(table["latitude"], table["longitude"]))
    middle = position.groupby(table["event"]).transform("median")
    return ((position - middle) ** 2).sum(axis=1) > _ASTRAY_KM**2


def _terms(table: pd.DataFrame, terms: pd.DataFrame) -> np.ndarray:
    known = terms.set_index(["station", "phase"])["term_s"]
    found = np.full(len(table), np.nan)
    for names in (table["network"] + "." + table["station"], table["station"]):
        values = known.reindex(pd.MultiIndex.from_arrays([names, table["phase"]])).to_numpy()
        found = np.where(np.isnan(found), values, found)
    return np.nan_to_num(found)


def _places(table: pd.DataFrame, stations: pd.DataFrame) -> tuple[np.ndarray, pd.Series]:
    """Return each pick's latitude, longitude and station depth, and what is wrong where there is none."""
    stations = stations.dropna(subset=["latitude", "longitude"])
    codes = {name: stations[name].to_numpy(object) for name in _CODES}
    depth = (stations["depth_m"] - stations["elevation_m"]) / 1000
    known = np.column_stack([stations["latitude"], stations["longitude"], depth])
    opened, closed = (stations[name].to_numpy("datetime64[ns]") for name in ("start", "end"))
    by_name = defaultdict(list)
    for row, (network, station, location, _) in enumerate(zip(*codes.values(), strict=True)):
        for name in _spellings(network, station, location):
            by_name[name].append(row)

    times = table["time"].to_numpy("datetime64[ns]")
    place, fault = np.full((len(table), 3), np.nan), np.full(len(table), "", dtype=object)
    for (network, station, location, channel), picks in table.groupby(_CODES).indices.items():
        spelt = (by_name[name] for name in _spellings(network, station, location) if name in by_name)
        rows = np.array(next(spelt, []), dtype=int)
        if network:
            rows = rows[np.isin(codes["network"][rows], [network, ""])]
        for name, wanted in (("station", station), ("location", location), ("channel", channel)):
            # A channel's codes may choose between sensors, but not between networks.
            if (codes[name][rows] == wanted).any() and len(set(codes["network"][rows])) == 1:
                rows = rows[codes[name][rows] == wanted]
        if not rows.size:
            fault[picks] = "station without coordinates"
            continue
        running = ~(times[picks, None] < opened[rows]) & ~(times[picks, None] > closed[rows])
        # Outside every epoch, a station that never moved is still where it always was.
        patterns, pattern_of_pick = np.unique(
            running | ~running.any(1, keepdims=True), axis=0, return_inverse=True
        )
        for index, pattern in enumerate(patterns):
            places, these = known[rows[pattern]], picks[pattern_of_pick.ravel() == index]
            if (
                len(places) > 1
                and np.hypot(*to_local(places[:, 0], places[:, 1], places[0, :2])).max() > _SAME_PLACE_KM
            ):
                fault[these] = "station listed at two places"
            else:
                place[these] = places[np.argmin(places[:, 2])]
    return place, pd.Series(fault, dtype=str)


def _spellings(network: str, station: str, location: str) -> list[str]:
    """The names that one station goes by in SEED, NonLinLoc and hypoDD, most telling first."""
    joined = [f"{network}.{station}.{location}", f"{network}_{station}_{location or '--'}"]
    joined += [f"{network}.{station}", f"{network}_{station}", network + station]
    return list(dict.fromkeys(name.upper() for name in [*(joined if network else []), station]))
