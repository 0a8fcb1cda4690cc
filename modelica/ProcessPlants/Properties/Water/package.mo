within ProcessPlants.Properties;
package Water "Saturated water and steam"
end Water;
